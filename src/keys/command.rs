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

    /// Gives every reading of the command's output: as raw bytes, hex and Base64, and each converted to ECDSA's DER if
    /// it can be. Hex is valid Base64 too, and raw bytes can be anything, so only verifying shows which is right.
    fn sign(&self, message: &[u8], _: &PublicKey) -> Result<Vec<Vec<u8>>> {
        let command::Printed { output, errors } = command::ask(&self.line, message, self.timeout)?;
        // A pipeline's exit code is that of its last command, so an earlier one's failure may show only as no output.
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
