//! The types of a statement's parameters.
//!
//! A statement that is sent with its parameters' types need not be prepared under a name. A pooler such as PgBouncer
//! would lose that name between two transactions.

use tokio_postgres::types::{ToSql, Type};

pub(super) trait Parameter: ToSql + Sync {
    fn sql_type(&self) -> Type;
}

macro_rules! parameters {
    ($($sql_type:ident: $($rust_type:ty),+;)+) => {$($(
        impl Parameter for $rust_type {
            fn sql_type(&self) -> Type {
                Type::$sql_type
            }
        }
    )+)+};
}

parameters! {
    INT4: i32;
    INT8: i64, Option<i64>;
    FLOAT8: f64;
    TEXT: &str, String;
    BYTEA: &[u8], Vec<u8>;
    INT8_ARRAY: Vec<i64>;
    TEXT_ARRAY: &[&str], Vec<&str>, &[String], Vec<String>, Vec<&String>;
    BYTEA_ARRAY: Vec<Vec<u8>>, Vec<&[u8]>;
}

pub(super) fn typed<'a>(parameters: &[&'a dyn Parameter]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    parameters.iter().map(|&parameter| (parameter as _, parameter.sql_type())).collect()
}
