//! The fields that every role has.

use super::{Json, Object};
use crate::fault::{Cause, Checked, Quoted, malformed};

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub version: u64,
    pub expires: jiff::Timestamp,
}

impl Header {
    pub(super) fn parse(signed: &Object, role: &str) -> Checked<Self> {
        signed.refuse_other_spellings(&["_type", "version", "expires", "meta", "merkle_root"])?;
        let found = signed.required("_type", Json::string)?;
        if !found.eq_ignore_ascii_case(role) {
            return Err(malformed(format!(
                "_type is {}, where {role} metadata was expected",
                Quoted(&found)
            )));
        }
        match signed.optional("spec_version", Json::string)? {
            Some(version) if version.split('.').next() != Some("1") => {
                Err(malformed(format!("spec_version is {}; only TUF 1.x is read", Quoted(&version))))
            }
            // The 2016 draft of TAP 3 has no spec_version, so only a root must name one.
            None if role == "root" => Err(malformed(
                "no spec_version: this is a pre-1.0 dialect of TUF, such as Notary v1 or Hackage, \
                 whose keys and signatures are not supported",
            )),
            _ => Ok(Self {
                version: signed.required("version", Json::positive)?,
                expires: signed.required("expires", date)?,
            }),
        }
    }

    pub fn check_expiry(&self, role: &str, now: jiff::Timestamp) -> Checked<()> {
        if now < self.expires {
            return Ok(());
        }
        Err(Cause::Expired.because(format!("{role} version {} expired at {}", self.version, self.expires)))
    }
}

fn date(value: Json) -> Checked<jiff::Timestamp> {
    let text = value.string()?;
    match text.parse() {
        Ok(time) => Ok(time),
        // Repositories often write the end of the year 9999 to mean "never". That lies just past the last time that
        // jiff can hold.
        Err(_) if text.starts_with("9999-12-3") && jiff::fmt::temporal::Pieces::parse(&*text).is_ok() => {
            Ok(jiff::Timestamp::MAX)
        }
        Err(_) => Err(malformed(format!("{} is not an RFC 3339 date", Quoted(&text)))),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::tuf::Canonical;

    fn header(changes: serde_json::Value, role: &str) -> Checked<Header> {
        let mut signed = json!({"_type": "Timestamp", "version": 1, "expires": "2030-01-01T00:00:00Z"});
        signed.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        Header::parse(&Canonical::of(&signed)?.json().object()?, role)
    }

    #[test]
    fn dates_have_fractions_and_offsets() {
        let expires = |text: &str| header(json!({"expires": text}), "timestamp").map(|header| header.expires);
        assert_eq!(
            expires("2021-12-18T13:28:12.99008-06:00").unwrap().to_string(),
            "2021-12-18T19:28:12.99008Z"
        );
        assert_eq!(expires("9999-12-31T23:59:59Z").unwrap(), jiff::Timestamp::MAX);
        assert!(expires("2030-01-01").is_err());
    }

    #[test]
    fn old_dialects_are_named() {
        assert!(header(json!({"_type": "Root"}), "root").unwrap_err().message.contains("Notary v1"));
        assert!(header(json!({"spec_version": "2.0"}), "timestamp").is_err());
    }

    #[test]
    fn a_field_in_another_case_is_refused() {
        assert!(header(json!({"Meta": {}}), "timestamp").is_err());
        assert!(header(json!({"verſion": 9}), "timestamp").is_err());
        assert!(header(json!({"Other": 9}), "timestamp").is_ok());
    }
}
