//! A key in a KMS or a token, behind a command that signs its input.

use std::time::Duration;

use anyhow::{Result, ensure};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD},
};
use tuf_auditor_core::tuf::PublicKey;

use super::{Custody, ecdsa_der};
use crate::command;

pub(super) struct BehindACommand {
    pub line: String,
    pub timeout: Duration,
}

impl Custody for BehindACommand {
    fn public(&self) -> Option<PublicKey> {
        None
    }

    /// Hex is valid Base64 too, and raw bytes can be anything, so only verifying can tell them apart.
    fn sign(&self, message: &[u8], _: &PublicKey) -> Result<Vec<Vec<u8>>> {
        let command::Printed { output, errors } = command::ask(&self.line, message, self.timeout)?;
        // In a pipeline, only the last command's failure shows in the exit code.
        ensure!(!output.trim_ascii().is_empty(), "it printed no signature, and said {errors}");
        let text = Vec::from_iter(
            output.iter().copied().filter(|&byte| !byte.is_ascii_whitespace() && byte != b'='),
        );
        let mut readings = vec![output];
        readings.extend(const_hex::decode(&text));
        readings
            .extend(BASE64_STANDARD_NO_PAD.decode(&text).or_else(|_| BASE64_URL_SAFE_NO_PAD.decode(&text)));
        let converted = Vec::from_iter(readings.iter().filter_map(|reading| ecdsa_der(reading)));
        Ok([readings, converted].concat())
    }
}
