//! Finds what is unusual in a file that has passed.

use std::collections::BTreeSet;

use Feature::*;

use crate::{
    digest::Digest,
    tuf::{Envelope, Json},
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Feature {
    NoSnapshot,
    SecondMetaEntry,
    FractionOfASecond,
    DateNotInUtc,
    DateWithSpareZeros,
    OtherSpecVersion,
    TypeInAnotherCase,
    NoWordOnConsistency,
    NoConsistentSnapshots,
    FifthRole,
    EcdsaKeyInHex,
    Ed25519KeyInPem,
    KeyidOfAnotherKey,
    KeyidWithoutAKey,
    RepeatedKeyid,
    SignatureNotInHex,
    RepeatedRoleName,
    IncompleteDelegations,
    NoPaths,
    BothKindsOfPaths,
    HashPrefixes,
    SuccinctBins,
    MultiRoleDelegation,
    OtherFieldInADelegation,
    UnknownHash,
    Blake2bHash,
    NoSha256,
    UpperCaseHash,
    EmptyCustom,
    ReturnOrTab,
    MisplacedTarget,
    LeapSecond,
    OddKey,
    IncompleteSignature,
    EmptyHashes,
    VersionZero,
}

impl Feature {
    pub fn reason(self) -> &'static str {
        match self {
            NoSnapshot => "it names no snapshot",
            SecondMetaEntry => "its meta lists more than snapshot.json",
            FractionOfASecond => "expires has a fraction of a second; write it as 2030-01-01T00:00:00Z",
            DateNotInUtc => "expires has an offset or another form; write it as 2030-01-01T00:00:00Z",
            DateWithSpareZeros => "expires has spare zeros; write it as 2030-01-01T00:00:00Z",
            OtherSpecVersion => "spec_version is not of the form 1.0 or 1.0.31",
            TypeInAnotherCase => "_type is not in lower case",
            IncompleteDelegations => "its delegations lack keys, roles or terminating",
            NoWordOnConsistency => "it lacks consistent_snapshot",
            NoConsistentSnapshots => "consistent_snapshot is false",
            FifthRole => "it lists a role beside the four of the specification",
            EcdsaKeyInHex => "an ECDSA key is in hex, and not in PEM",
            Ed25519KeyInPem => "an Ed25519 key is in PEM, and not in hex",
            KeyidOfAnotherKey => "a keyid is not the SHA-256 of its key",
            KeyidWithoutAKey => "a role has a keyid that is not among the keys",
            RepeatedKeyid => "a role has a keyid twice",
            SignatureNotInHex => "a signature is not in hex",
            RepeatedRoleName => "it delegates to one name twice",
            NoPaths => "a delegation has neither paths nor path_hash_prefixes",
            BothKindsOfPaths => "a delegation has both paths and path_hash_prefixes",
            HashPrefixes => "it delegates by path_hash_prefixes",
            SuccinctBins => "it has succinct_roles",
            MultiRoleDelegation => "it has a delegation in the form of TAP 3",
            OtherFieldInADelegation => "a delegation has a field that the specification lacks",
            UnknownHash => "it lists a hash of an unknown algorithm",
            Blake2bHash => "it lists a blake2b hash",
            NoSha256 => "it lists hashes without sha256",
            UpperCaseHash => "a hash is in upper case",
            EmptyCustom => "a target's custom is empty, or is no object",
            ReturnOrTab => "a text holds a carriage return or a tab",
            LeapSecond => "expires is a leap second",
            OddKey => "a key's type does not fit its scheme, or it has no public value",
            IncompleteSignature => "a signature lacks keyid or sig",
            EmptyHashes => "it lists a file with empty hashes",
            VersionZero => "it lists a file with version 0",
            MisplacedTarget => "it lists a target that is not delegated to it",
        }
    }
}

const USUAL_HASHES: [&str; 5] = ["sha1", "sha224", "sha256", "sha384", "sha512"];
const FIELDS_OF_A_DELEGATION: [&str; 6] =
    ["name", "keyids", "threshold", "terminating", "paths", "path_hash_prefixes"];

#[derive(Default)]
pub(super) struct FoundFeatures {
    pub features: BTreeSet<Feature>,
    pub schemes: BTreeSet<String>,
}

fn field<'a>(object: Json<'a>, name: &str) -> Option<Json<'a>> {
    object.object().ok()?.get(name).filter(|value| value.as_str() != "null")
}

fn text(object: Json, name: &str) -> String {
    field(object, name).and_then(|value| value.owned_string().ok()).unwrap_or_default()
}

fn members<'a>(object: Json<'a>, name: &str) -> Vec<(std::borrow::Cow<'a, str>, Json<'a>)> {
    field(object, name).and_then(|value| value.members().ok()).into_iter().flatten().collect()
}

pub(super) fn of(role: &str, envelope: &Envelope) -> FoundFeatures {
    let signed = envelope.signed();
    let mut found = FoundFeatures::default();
    found.read_the_header(signed);
    found.note(SignatureNotInHex, envelope.signatures.iter().any(|signature| !signature.is_well_formed()));
    found.note(IncompleteSignature, envelope.has_an_incomplete_signature());
    found.note(ReturnOrTab, signed.as_str().contains(['\r', '\t']));
    let meta = members(signed, "meta");
    match role {
        "root" => found.read_a_root(signed),
        "timestamp" => {
            found.note(NoSnapshot, meta.iter().all(|(name, _)| name != "snapshot.json"));
            found.note(SecondMetaEntry, meta.len() > 1);
        }
        _ => signed
            .object()
            .ok()
            .and_then(|role| role.get("delegations"))
            .into_iter()
            .for_each(|it| found.read_the_delegations(it)),
    }
    meta.into_iter().chain(members(signed, "targets")).for_each(|(_, file)| found.read_a_file(file));
    found
}

impl FoundFeatures {
    fn note(&mut self, feature: Feature, is_there: bool) {
        self.features.extend(is_there.then_some(feature));
    }

    fn read_the_header(&mut self, signed: Json) {
        let expires = text(signed, "expires");
        let version = text(signed, "spec_version");
        let has_a_fraction = expires.contains(['.', ',']);
        let is_plain =
            expires.ends_with('Z') && expires.get(10..11) == Some("T") && expires.matches(':').count() == 2;
        self.note(TypeInAnotherCase, text(signed, "_type").contains(char::is_uppercase));
        self.note(FractionOfASecond, has_a_fraction);
        self.note(LeapSecond, expires.contains(":60"));
        self.note(DateNotInUtc, !is_plain);
        self.note(
            DateWithSpareZeros,
            (has_a_fraction && expires.ends_with("0Z")) || expires.ends_with("+00:00"),
        );
        let parts = Vec::from_iter(version.split('.'));
        let is_a_number = |part: &&str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        self.note(
            OtherSpecVersion,
            !(matches!(parts[..], ["1", _] | ["1", _, _]) && parts.iter().all(is_a_number)),
        );
    }

    fn read_a_root(&mut self, root: Json) {
        let consistent = field(root, "consistent_snapshot").map(Json::as_str);
        let roles = members(root, "roles");
        self.note(NoWordOnConsistency, consistent.is_none());
        self.note(NoConsistentSnapshots, consistent == Some("false"));
        self.note(FifthRole, roles.len() > 4);
        self.read_the_keys(root, roles.into_iter().map(|(_, role)| role));
    }

    fn read_the_keys<'a>(&mut self, holder: Json, roles: impl Iterator<Item = Json<'a>>) {
        let keys = members(holder, "keys");
        for (keyid, key) in &keys {
            let scheme = text(*key, "scheme");
            let public = field(*key, "keyval").map(|value| text(value, "public")).unwrap_or_default();
            let keytype = text(*key, "keytype");
            let is_pem = public.contains("-----");
            let is_its_type = keytype == scheme
                || (["ecdsa", "rsa", "ml-dsa"].contains(&&*keytype) && scheme.starts_with(&keytype));
            self.note(OddKey, !is_its_type || public.is_empty());
            self.note(EcdsaKeyInHex, scheme.starts_with("ecdsa") && !is_pem);
            self.note(Ed25519KeyInPem, scheme == "ed25519" && is_pem);
            self.note(KeyidOfAnotherKey, *keyid != Digest::of(key.as_str()).to_string());
            self.schemes.insert(scheme);
        }
        let known = BTreeSet::from_iter(keys.iter().map(|(keyid, _)| &**keyid));
        for keyids in roles.filter_map(|role| field(role, "keyids")?.strings().ok()) {
            self.note(RepeatedKeyid, BTreeSet::from_iter(&keyids).len() < keyids.len());
            self.note(KeyidWithoutAKey, keyids.iter().any(|keyid| !known.contains(&**keyid)));
        }
    }

    fn read_the_delegations(&mut self, delegations: Json) {
        let listed = field(delegations, "roles").and_then(|roles| roles.items().ok());
        let listed = Vec::from_iter(listed.into_iter().flatten());
        let bins = field(delegations, "succinct_roles");
        self.note(SuccinctBins, bins.is_some());
        self.note(MultiRoleDelegation, delegations.items().is_ok());
        let has_roles = bins.is_some() || field(delegations, "roles").is_some();
        self.note(IncompleteDelegations, !has_roles || field(delegations, "keys").is_none());
        let mut names = BTreeSet::new();
        for &role in &listed {
            let [paths, prefixes] = ["paths", "path_hash_prefixes"].map(|name| field(role, name).is_some());
            let is_known =
                |(name, _): &(std::borrow::Cow<str>, Json)| FIELDS_OF_A_DELEGATION.contains(&&**name);
            self.note(RepeatedRoleName, !names.insert(text(role, "name")));
            self.note(IncompleteDelegations, field(role, "terminating").is_none());
            self.note(NoPaths, !paths && !prefixes);
            self.note(BothKindsOfPaths, paths && prefixes);
            self.note(HashPrefixes, prefixes);
            self.note(MultiRoleDelegation, field(role, "keyids").is_none());
            self.note(
                OtherFieldInADelegation,
                role.object().is_ok_and(|it| !it.as_slice().iter().all(is_known)),
            );
        }
        self.read_the_keys(delegations, listed.into_iter().chain(bins));
    }

    fn read_a_file(&mut self, file: Json) {
        let hashes = members(file, "hashes");
        self.note(EmptyHashes, hashes.is_empty() && field(file, "hashes").is_some());
        self.note(VersionZero, field(file, "version").is_some_and(|version| version.as_str() == "0"));
        self.note(NoSha256, !hashes.is_empty() && hashes.iter().all(|(name, _)| name != "sha256"));
        for (name, hash) in hashes {
            self.note(Blake2bHash, name.starts_with("blake2"));
            self.note(UnknownHash, !name.starts_with("blake2") && !USUAL_HASHES.contains(&&*name));
            self.note(UpperCaseHash, hash.as_str().contains(|it: char| it.is_ascii_uppercase()));
        }
        let custom = file.object().ok().and_then(|file| file.get("custom")).map(Json::as_str);
        self.note(EmptyCustom, custom.is_some_and(|custom| custom == "{}" || !custom.starts_with('{')));
    }
}
