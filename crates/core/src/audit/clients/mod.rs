//! What maintained clients refuse although an auditor lets it pass.
//!
//! From the sources of python-tuf 7.0, tuf-js 4.1, tough 0.24, and go-tuf and sigstore-java as of August 2026. The
//! interop tests try the first two.

mod features;

use std::collections::{BTreeMap, BTreeSet};

use features::Feature::{self, *};

use super::{Finding, strands};
use crate::{
    fault::Quoted,
    tuf::{Envelope, Root},
};

struct StockClient {
    name: &'static str,
    /// The most bytes that the client reads of a root, a timestamp, a snapshot and a targets role, in that order. The
    /// limit applies only to a file whose length is not signed.
    most_bytes: [u64; 4],
    most_new_roots: u64,
    /// The most roles that the client reads in one search, counting the top-level one. A client with 1 reads no
    /// delegated role.
    most_roles_in_a_search: usize,
    /// The signature schemes that the client knows in addition to [`USUAL_SCHEMES`].
    schemes: &'static [&'static str],
    refuses: &'static [Feature],
}

const TOP_LEVEL: [&str; 4] = ["root", "timestamp", "snapshot", "targets"];
const USUAL_SCHEMES: [&str; 3] = ["ed25519", "ecdsa-sha2-nistp256", "rsassa-pss-sha256"];

#[rustfmt::skip]
const CLIENTS: [StockClient; 5] = [
    StockClient {
        name: "python-tuf",
        most_bytes: [512_000, 16_384, 2_000_000, 5_000_000],
        most_new_roots: 256,
        most_roles_in_a_search: 33,
        schemes: &[
            "ecdsa-sha2-nistp384", "ecdsa-sha2-nistp521", "rsassa-pss-sha384", "rsassa-pss-sha512", "rsa-pkcs1v15-sha256",
            "rsa-pkcs1v15-sha384", "rsa-pkcs1v15-sha512", "ml-dsa-44/1", "ml-dsa-65/1", "ml-dsa-87/1",
        ],
        refuses: &[
            NoSnapshot, FractionOfASecond, DateNotInUtc, OtherSpecVersion, EcdsaKeyInHex, Ed25519KeyInPem, RepeatedKeyid,
            FifthRole, SecondMetaEntry, RepeatedRoleName, NoPaths, BothKindsOfPaths, MultiRoleDelegation, UnknownHash,
            UpperCaseHash, TypeInAnotherCase, IncompleteDelegations, LeapSecond, OddKey, IncompleteSignature, EmptyHashes,
            VersionZero,
        ],
    },
    StockClient {
        name: "tuf-js",
        most_bytes: [512_000, 16_384, 2_000_000, 5_000_000],
        most_new_roots: 256,
        most_roles_in_a_search: 33,
        schemes: &[],
        refuses: &[
            NoSnapshot, OtherSpecVersion, NoWordOnConsistency, RepeatedKeyid, SecondMetaEntry, RepeatedRoleName,
            BothKindsOfPaths, MultiRoleDelegation, UnknownHash, Blake2bHash, UpperCaseHash, TypeInAnotherCase,
            IncompleteDelegations, IncompleteSignature,
        ],
    },
    StockClient {
        name: "go-tuf",
        most_bytes: [512_000, 16_384, 2_000_000, 5_000_000],
        most_new_roots: 256,
        most_roles_in_a_search: 33,
        schemes: &["ecdsa-sha2-nistp384"],
        refuses: &[
            NoSnapshot, DateWithSpareZeros, NoWordOnConsistency, EcdsaKeyInHex, Ed25519KeyInPem, KeyidWithoutAKey,
            SignatureNotInHex, HashPrefixes, MultiRoleDelegation, UnknownHash, Blake2bHash, UpperCaseHash,
        ],
    },
    StockClient {
        name: "tough",
        most_bytes: [1 << 20, 1 << 20, 1 << 20, 10 << 20],
        most_new_roots: 1023,
        most_roles_in_a_search: usize::MAX,
        schemes: &[],
        refuses: &[
            NoSnapshot, DateNotInUtc, NoWordOnConsistency, Ed25519KeyInPem, KeyidOfAnotherKey, SignatureNotInHex, FifthRole,
            SecondMetaEntry, SuccinctBins, NoPaths, MultiRoleDelegation, OtherFieldInADelegation, NoSha256, EmptyCustom,
            MisplacedTarget, OddKey, VersionZero,
        ],
    },
    StockClient {
        name: "sigstore-java",
        most_bytes: [101_376, 101_376, 2_000_000, 2_000_000],
        most_new_roots: 1023,
        most_roles_in_a_search: 1,
        schemes: &[],
        refuses: &[
            NoSnapshot, NoWordOnConsistency, NoConsistentSnapshots, EcdsaKeyInHex, Ed25519KeyInPem, UpperCaseHash,
            ReturnOrTab,
        ],
    },
];

/// The clients that, after a key rotation, keep each cached file which the new keys still verify.
pub(super) const WITH_A_LASTING_CACHE: &str = "python-tuf, tuf-js and go-tuf";

pub struct Document<'a> {
    pub role: &'a str,
    pub envelope: &'a Envelope,
    /// The file's length in bytes, or None if signed metadata gives the length, so that the clients' limits do not
    /// apply.
    pub unsigned_length: Option<u64>,
}

/// The clients that object to a release, by the role and the reason.
#[derive(Default)]
pub struct Objections(BTreeMap<(String, String), Vec<&'static str>>);

impl Objections {
    /// Records an objection to `role` for each client for which `objection` gives a reason. A client that reads no
    /// delegated roles is asked only about the top-level ones.
    fn ask_each(&mut self, role: &str, objection: impl Fn(&StockClient) -> Option<String>) {
        let is_delegated = !TOP_LEVEL.contains(&role);
        for client in CLIENTS.iter().filter(|client| !is_delegated || client.most_roles_in_a_search > 1) {
            let Some(reason) = objection(client) else { continue };
            let clients = self.0.entry((role.to_owned(), reason)).or_default();
            if !clients.contains(&client.name) {
                clients.push(client.name);
            }
        }
    }

    fn note(&mut self, role: &str, feature: Feature) {
        self.ask_each(role, |client| client.refuses.contains(&feature).then(|| feature.reason().to_owned()));
    }

    pub fn read(&mut self, Document { role, envelope, unsigned_length }: Document) {
        let place = TOP_LEVEL.iter().position(|&name| name == role).unwrap_or(3);
        let advice =
            ["", "", "; give its length in the timestamp", "; give its length in the snapshot"][place];
        self.ask_each(role, |client| {
            let most = client.most_bytes[place];
            (unsigned_length > Some(most)).then(|| format!("it has more than {most} bytes{advice}"))
        });
        let found = features::of(role, envelope);
        found.features.into_iter().for_each(|feature| self.note(role, feature));
        for scheme in
            found.schemes.iter().map(String::as_str).filter(|scheme| !USUAL_SCHEMES.contains(scheme))
        {
            let reason = format!("it lists a key with the scheme {}", Quoted(scheme));
            self.ask_each(role, |client| (!client.schemes.contains(&scheme)).then(|| reason.clone()));
        }
    }

    pub fn note_a_misplaced_target(&mut self, role: &str) {
        self.note(role, MisplacedTarget);
    }

    pub fn note_a_hidden_target(&mut self, role: &str, path: &str) {
        self.ask_each(role, |_| {
            Some(format!("no search finds {}, as after a terminating delegation", Quoted(path)))
        });
    }

    /// Records an objection of each client that gives up before `roles_read` roles, which is how many a search for one
    /// of this role's targets has read.
    pub fn note_a_search(&mut self, role: &str, roles_read: usize) {
        self.ask_each(role, |client| {
            let most = client.most_roles_in_a_search;
            (roles_read > most).then(|| {
                format!(
                    "a search gives up after {most} roles, before it gets there; narrow the paths before it"
                )
            })
        });
    }

    /// Records an objection of each client that cannot get from the first root to version `newest` in one update.
    pub fn note_the_number_of_roots(&mut self, newest: u64) {
        self.ask_each("root", |client| {
            let most = client.most_new_roots;
            (newest - 1 > most).then(|| {
                format!("one update follows only {most} new roots; ship a later root with each client")
            })
        });
    }

    /// Records an objection of go-tuf if a key changes its type between two roots. Objections to one root alone come
    /// from [`Self::read`].
    pub fn compare_the_keys(&mut self, before: &Root, after: &Root) {
        let keys_of = |root: &Root| {
            let roles = [&root.root, &root.timestamp, &root.snapshot, &root.targets];
            BTreeMap::from_iter(
                roles
                    .into_iter()
                    .flat_map(|role| role.listed_keys())
                    .map(|(_, key)| (key.material(), key.keytype.clone())),
            )
        };
        let earlier = keys_of(before);
        for (key, new) in keys_of(after) {
            if let Some(old) = earlier.get(&key).filter(|&old| *old != new) {
                let reason = format!(
                    "a key's type changes from {} to {}, which older releases may not know",
                    Quoted(old),
                    Quoted(&new)
                );
                self.ask_each("root", |client| (client.name == "go-tuf").then(|| reason.clone()));
            }
        }
    }

    /// Turns the objections that the `served` release does not have into warnings. One that the served release has too
    /// loses the repository no further client. Nor does an objection to a new role, if its clients already fail on a
    /// top-level role.
    pub fn warnings_since(&self, served: &Self, is_a_new_role: impl Fn(&str) -> bool) -> Vec<Finding> {
        let at_the_top = served.0.iter().filter(|((role, _), _)| TOP_LEVEL.contains(&&**role));
        let failing = BTreeSet::from_iter(at_the_top.flat_map(|(_, clients)| clients));
        let mut warnings = Vec::new();
        for ((role, reason), clients) in self.0.iter().filter(|(key, _)| !served.0.contains_key(key)) {
            if !(is_a_new_role(role) && clients.iter().all(|client| failing.contains(client))) {
                warnings.push(strands(
                    role,
                    format!("{} would fail on role {}: {reason}", clients.join(", "), Quoted(role)),
                ));
            }
        }
        warnings
    }
}
