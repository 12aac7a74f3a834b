//! The settings, defined once for flags and for the config file.

use std::{
    net::SocketAddr,
    num::{NonZeroU16, NonZeroU32},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use serde::{Deserialize, Deserializer, de};
use toml::Spanned;
use tuf_auditor_client::{
    Auditors,
    fetch::{Location, SecretFile},
};
use tuf_auditor_core::{
    audit::{LeafMode, Policy},
    changes::WatchPattern,
    limits::DEEPEST_JSON,
    time::parse_positive_duration,
};

use super::peer::Peer;
use crate::{
    node::{Channel, Destination, Settings, Webhook},
    server::{Origin, PublicUrl},
    store::{DatabaseUrl, check_name},
};

pub fn leaf_mode() -> impl TypedValueParser<Value = LeafMode> {
    let files = PossibleValue::new("files").help("Download every Merkle file and check its path");
    let listing =
        PossibleValue::new("listing").help("Take the leaves from the snapshot, the delta or the listing");
    PossibleValuesParser::new([files, listing])
        .map(|name| if name == "files" { LeafMode::Files } else { LeafMode::Listing })
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_positive_duration(text).map(Self)
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Size(u64);

const SIZE_FORMS: &str = "expected a number of bytes, or a size such as \"4 MiB\"";

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(|size: bytesize::ByteSize| Self(size.0)).map_err(|_| SIZE_FORMS)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

/// Flags, the top of a config file, or one `[[repository]]` in it.
#[derive(Clone, Default, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub struct AuditorOptions {
    /// The metadata base URL, or a directory
    #[arg(value_name = "URL")]
    pub url: Option<Location>,
    /// A trusted root.json, obtained out of band. It seeds an empty history, and a later one is adopted
    #[arg(long, value_name = "FILE")]
    pub root: Option<PathBuf>,
    /// Where history and keys are kept
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// The repository's name in routes, metrics and the state directory [default: default]
    #[arg(long)]
    pub name: Option<String>,
    /// The auditor's key: PKCS#8 PEM, or the .pub file of a key in ssh-agent [default: made in the state directory]
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
    /// A shell command that signs its input, as with a KMS; --key is then the public key in PEM
    #[arg(long, value_name = "COMMAND")]
    signer: Option<String>,
    /// Let a key from outside the state directory start an empty history
    #[arg(long, num_args = 0, default_missing_value = "true")]
    pub new_history: Option<bool>,
    /// Another copy of the repository; may be repeated
    #[arg(long = "mirror", value_name = "URL")]
    pub urls: Vec<Location>,
    /// Another auditor's /v1/repositories/NAME, whose release is a floor for this one; may be repeated
    #[arg(long = "peer", value_name = "URL")]
    peers: Vec<Peer>,
    /// Where a tree's leaves come from [default: files]
    #[arg(long, value_parser = leaf_mode())]
    leaves: Option<LeafMode>,
    /// Another auditor's key in root's timestamp role; may be repeated
    #[arg(long = "co-auditor", value_name = "KEYID")]
    co_auditors: Vec<String>,
    /// Serve a timestamp only once the quorum of this auditors file has signed it too
    #[arg(long, value_name = "FILE")]
    auditors: Option<PathBuf>,
    /// Also verify the roles behind the leaves, and warn of their faults
    #[arg(long, num_args = 0, default_missing_value = "true")]
    deep: Option<bool>,
    /// Tell when a target that matches changes, such as 'acme/*'; needs --deep, and may be repeated
    #[arg(long, value_name = "PATTERN")]
    watch: Vec<WatchPattern>,
    /// Download new and changed targets, and warn of a missing or wrong one; needs --deep and --targets-url
    #[arg(long, num_args = 0, default_missing_value = "true")]
    check_targets: Option<bool>,
    /// Store and serve the targets that match, such as '*'; needs --deep and --targets-url, and may be repeated
    #[arg(long, value_name = "PATTERN")]
    keep_targets: Vec<WatchPattern>,
    /// The base URL of the targets, or a directory
    #[arg(long, value_name = "URL")]
    targets_url: Option<Location>,
    /// Targets have no hash in their names, although root has consistent snapshots
    #[arg(long, num_args = 0, default_missing_value = "true")]
    plain_target_names: Option<bool>,
    /// Copy what is signed to file:///PATH or s3://BUCKET/PREFIX
    #[arg(long, value_name = "URL")]
    export: Option<Destination>,
    /// Export all that the node serves, so that a static server can stand in for it; needs --deep and --export
    #[arg(long, num_args = 0, default_missing_value = "true")]
    full_export: Option<bool>,
    /// Sign although the clock is behind the last signature, because it was wrong then
    #[arg(long)]
    #[serde(skip)]
    pub accept_clock: bool,

    /// POST each incident, watched change, new root and lasting failure here, as JSON that Slack also takes
    #[arg(long, value_name = "URL", help_heading = "Messages")]
    notify_url: Option<String>,
    /// A file with that URL, which keeps it out of the list of processes
    #[arg(long, value_name = "FILE", help_heading = "Messages")]
    notify_url_file: Option<PathBuf>,
    /// A shell command that gets the same JSON on its input
    #[arg(long, value_name = "COMMAND", help_heading = "Messages")]
    notify_command: Option<String>,
    /// How long a failure must last to be told [default: 10m]
    #[arg(long, value_name = "DURATION", help_heading = "Messages")]
    notify_after: Option<Span>,

    /// Keep history in PostgreSQL, shared with other nodes: postgres://USER@HOST/NAME [env: TUF_AUDITOR_DATABASE]
    #[arg(long, value_name = "URL", help_heading = "Several nodes")]
    pub database: Option<DatabaseUrl>,
    /// A file with the database's password [default: that of the URL, or PGPASSWORD]
    #[arg(long, value_name = "FILE", help_heading = "Several nodes")]
    pub database_password_file: Option<PathBuf>,
    /// How long a silent node keeps its repositories [default: 6s]
    #[arg(long, value_name = "DURATION", help_heading = "Several nodes")]
    pub lease: Option<Span>,
    /// Raise it to change the key or the policy for all nodes [default: 1]
    #[arg(long, value_name = "N", help_heading = "Several nodes")]
    settings_version: Option<NonZeroU32>,

    /// Sign nothing after a timestamp version that could not be audited
    #[arg(long, num_args = 0, default_missing_value = "true", help_heading = "Policy")]
    require_full_history: Option<bool>,
    /// Refuse a version that rises by more than this
    #[arg(long, value_name = "N", help_heading = "Policy")]
    max_version_jump: Option<u64>,
    /// Refuse a timestamp that expires further ahead than this, such as 14d
    #[arg(long, value_name = "DURATION", help_heading = "Policy")]
    max_lifetime: Option<Span>,
    /// Refuse a timestamp without its snapshot's hashes [default: if root lists this auditor]
    #[arg(
        long,
        value_name = "BOOL",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true",
        help_heading = "Policy"
    )]
    require_pinned_snapshot: Option<bool>,

    /// Merkle files in flight at once [default: 64]
    #[arg(long, value_name = "N", help_heading = "Network")]
    concurrency: Option<NonZeroU16>,
    /// How long a download may stall [default: 30s]
    #[arg(long, value_name = "DURATION", help_heading = "Network")]
    timeout: Option<Span>,
    /// PEM certificates to trust beside the system's
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    ca_file: Option<PathBuf>,
    /// A bearer token for the first URL's origin
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    token_file: Option<PathBuf>,
    /// USER:PASSWORD for that origin, in place of a token
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    basic_auth_file: Option<PathBuf>,

    /// [default: 4MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_root_size: Option<Size>,
    /// [default: 1MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_timestamp_size: Option<Size>,
    /// Of a Merkle file or a line of a listing [default: 64KiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_leaf_size: Option<Size>,
    /// Of a file of a prefix tree [default: 5MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_tile_size: Option<Size>,
    /// [default: 512MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_snapshot_size: Option<Size>,
    /// Of a targets role [default: 128MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_role_size: Option<Size>,
    /// Of a whole listing or delta [default: 16GiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_listing_size: Option<Size>,
    /// A larger target is neither checked nor kept [default: 1GiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_target_size: Option<Size>,
    /// Of all kept targets [default: 10GiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits", hide_short_help = true)]
    max_kept_size: Option<Size>,
    /// [default: 100000000]
    #[arg(long, value_name = "N", help_heading = "Limits", hide_short_help = true)]
    max_leaves: Option<u64>,
    /// [default: 128]
    #[arg(long, value_name = "N", help_heading = "Limits", hide_short_help = true)]
    max_json_depth: Option<usize>,
    /// Root versions followed in one poll [default: 1024]
    #[arg(long, value_name = "N", help_heading = "Limits", hide_short_help = true)]
    max_new_roots: Option<NonZeroU32>,
    /// Missed timestamps looked for in one poll [default: 1000]
    #[arg(long, value_name = "N", help_heading = "Limits", hide_short_help = true)]
    max_catch_up: Option<usize>,
    /// Time for missed timestamps before the current one is audited [default: 60s]
    #[arg(long, value_name = "DURATION", help_heading = "Limits", hide_short_help = true)]
    catch_up_time: Option<Span>,

    // The settings from `interval` to `cors_origins` have flags that only `run` defines. `map`, `roots` and
    // `repository` can be set only in a config file.
    #[arg(skip)]
    pub interval: Option<Span>,
    #[arg(skip)]
    pub listen: Option<SocketAddr>,
    #[arg(skip)]
    pub max_connections: Option<NonZeroU32>,
    #[arg(skip)]
    pub idle_timeout: Option<Span>,
    #[arg(skip)]
    pub public_url: Option<PublicUrl>,
    #[arg(skip)]
    pub cors_origins: Vec<Origin>,
    #[arg(skip)]
    pub map: Option<PathBuf>,
    #[arg(skip)]
    pub roots: Option<PathBuf>,
    #[arg(skip)]
    pub repository: Vec<Spanned<AuditorOptions>>,
}

impl AuditorOptions {
    /// Takes each setting that is not set here from `fallback`, and joins the lists of both. The name and the metadata
    /// URLs identify one repository, so they are never inherited.
    pub fn or(mut self, fallback: &Self) -> Self {
        macro_rules! inherit {
            ($($field:ident)+) => { $(self.$field = self.$field.or_else(|| fallback.$field.clone());)+ };
        }
        inherit!(
            state listen max_connections root auditors key new_history leaves deep export interval require_full_history
            max_version_jump max_lifetime concurrency timeout ca_file token_file max_root_size max_timestamp_size
            max_leaf_size max_snapshot_size max_role_size max_listing_size max_leaves max_json_depth max_new_roots
            max_catch_up catch_up_time require_pinned_snapshot database database_password_file lease settings_version
            basic_auth_file public_url idle_timeout check_targets targets_url max_target_size max_tile_size
            notify_command notify_after plain_target_names max_kept_size full_export signer
        );
        if self.notify_url.is_none() && self.notify_url_file.is_none() {
            inherit!(notify_url notify_url_file);
        }
        self.co_auditors.extend(fallback.co_auditors.iter().cloned());
        self.watch.extend(fallback.watch.iter().cloned());
        self.keep_targets.extend(fallback.keep_targets.iter().cloned());
        self.cors_origins.extend(fallback.cors_origins.iter().cloned());
        self.peers.extend(fallback.peers.iter().cloned());
        self.accept_clock |= fallback.accept_clock;
        self
    }

    /// The first setting present that makes sense for one repository only.
    pub fn setting_of_one_repository(&self) -> Option<&'static str> {
        let present = [
            ("name", self.name.is_some()),
            ("urls", self.url.is_some() || !self.urls.is_empty()),
            ("root", self.root.is_some()),
            ("peers", !self.peers.is_empty()),
            ("auditors", self.auditors.is_some()),
            ("targets_url", self.targets_url.is_some()),
            ("token_file", self.token_file.is_some()),
            ("basic_auth_file", self.basic_auth_file.is_some()),
        ];
        present.into_iter().find(|(_, present)| *present).map(|(name, _)| name)
    }

    /// The first setting present that makes sense for a whole node only.
    pub fn setting_of_the_node(&self) -> Option<&'static str> {
        let present = [
            ("state", self.state.is_some()),
            ("listen", self.listen.is_some()),
            ("max_connections", self.max_connections.is_some()),
            ("idle_timeout", self.idle_timeout.is_some()),
            ("public_url", self.public_url.is_some()),
            ("cors_origins", !self.cors_origins.is_empty()),
            ("database", self.database.is_some()),
            ("database_password_file", self.database_password_file.is_some()),
            ("lease", self.lease.is_some()),
            ("map", self.map.is_some()),
            ("roots", self.roots.is_some()),
            ("repository", !self.repository.is_empty()),
        ];
        present.into_iter().find(|(_, present)| *present).map(|(name, _)| name)
    }

    pub fn relative_to(mut self, folder: &Path) -> Self {
        let paths = [
            &mut self.root,
            &mut self.state,
            &mut self.key,
            &mut self.ca_file,
            &mut self.token_file,
            &mut self.basic_auth_file,
            &mut self.auditors,
            &mut self.notify_url_file,
            &mut self.database_password_file,
            &mut self.map,
            &mut self.roots,
        ];
        paths.into_iter().flatten().for_each(|path| *path = folder.join(&*path));
        self.peers.iter_mut().for_each(|peer| peer.move_to(folder));
        self.database = self.database.map(|url| url.relative_to(folder));
        self.url
            .iter_mut()
            .chain(&mut self.urls)
            .chain(&mut self.targets_url)
            .for_each(|url| *url = url.clone().relative_to(folder));
        self
    }

    fn channels(&self) -> Result<Vec<Channel>> {
        let webhook = match (self.notify_url.clone(), self.notify_url_file.clone()) {
            (Some(_), Some(_)) => bail!("notify_url and notify_url_file exclude each other; remove one"),
            (url, file) => url.map(Webhook::Url).or(file.map(Webhook::File)),
        };
        let command = self.notify_command.clone().map(Channel::Command);
        let channels = Vec::from_iter(webhook.map(Channel::Webhook).into_iter().chain(command));
        channels.iter().try_for_each(Channel::check).map(|()| channels)
    }

    pub fn into_settings(self) -> Result<Settings> {
        let channels = self.channels()?;
        let name = self.name.unwrap_or_else(|| "default".into());
        let urls = Vec::from_iter(self.url.into_iter().chain(self.urls));
        check_name(&name)?;
        ensure!(!urls.is_empty(), "repository {name} has no URL; give urls = [\"https://…\"]");
        ensure!(
            self.signer.is_none() || self.key.is_some(),
            "signer needs the public key; add --key FILE, or key = \"FILE\""
        );
        let deep = self.deep.unwrap_or_default();
        ensure!(
            deep || self.watch.is_empty(),
            "watch needs the deep audit, which reads the targets; add --deep, or deep = true"
        );
        let checks_targets = self.check_targets.unwrap_or_default();
        ensure!(
            !checks_targets || (deep && self.targets_url.is_some()),
            "check_targets needs deep and targets_url; add --deep and --targets-url URL"
        );
        ensure!(
            self.keep_targets.is_empty() || (deep && self.targets_url.is_some()),
            "keep_targets needs deep and targets_url; add --deep and --targets-url URL"
        );
        let full_export = self.full_export.unwrap_or_default();
        ensure!(
            !full_export || (deep && self.export.is_some()),
            "full_export needs deep and export; add --deep and --export URL"
        );
        let auditors = self.auditors.map(|file| Auditors::from_file(file)?.narrowed_to(&name)).transpose()?;
        let defaults = Settings::new(name, urls);
        let mut limits = defaults.limits;
        let sizes = [
            (&mut limits.root, self.max_root_size),
            (&mut limits.timestamp, self.max_timestamp_size),
            (&mut limits.leaf, self.max_leaf_size),
            (&mut limits.tile, self.max_tile_size),
            (&mut limits.snapshot, self.max_snapshot_size),
            (&mut limits.role, self.max_role_size),
            (&mut limits.listing, self.max_listing_size),
            (&mut limits.leaves, self.max_leaves.map(Size)),
            (&mut limits.new_roots, self.max_new_roots.map(|count| Size(count.get().into()))),
        ];
        sizes.into_iter().for_each(|(limit, size)| limit.most = size.map_or(limit.most, |size| size.0));
        limits.json_depth = self.max_json_depth.unwrap_or(limits.json_depth);
        ensure!(limits.json_depth <= DEEPEST_JSON, "max_json_depth can be at most {DEEPEST_JSON}");
        let duration = |span: Option<Span>, default| span.map_or(default, |span| span.0);
        Ok(Settings {
            root: self.root,
            key: self.key,
            signer: self.signer,
            new_history: self.new_history.unwrap_or_default(),
            version: self.settings_version.map_or(defaults.version, NonZeroU32::get),
            accept_clock: self.accept_clock,
            peers: self.peers.into_iter().map(Peer::into_an_endpoint).collect::<Result<_>>()?,
            co_auditors: self.co_auditors,
            auditors,
            policy: Policy {
                leaves: self.leaves.unwrap_or(defaults.policy.leaves),
                max_catch_up: self.max_catch_up.unwrap_or(defaults.policy.max_catch_up),
                catch_up_time: duration(self.catch_up_time, defaults.policy.catch_up_time),
                require_full_history: self.require_full_history.unwrap_or_default(),
                max_version_jump: self.max_version_jump,
                max_lifetime: self.max_lifetime.map(|span| span.0),
                require_pinned_snapshot: self.require_pinned_snapshot,
            },
            deep,
            watch: self.watch,
            targets_url: self.targets_url,
            check_targets: checks_targets,
            keep_targets: self.keep_targets,
            max_kept_size: self.max_kept_size.map_or(defaults.max_kept_size, |size| size.0),
            plain_target_names: self.plain_target_names.unwrap_or_default(),
            max_target_size: self.max_target_size.map_or(defaults.max_target_size, |size| size.0),
            concurrency: self.concurrency.map_or(defaults.concurrency, |count| count.get().into()),
            timeout: duration(self.timeout, defaults.timeout),
            interval: duration(self.interval, defaults.interval),
            ca_file: self.ca_file,
            secret: SecretFile::one_of(self.token_file, self.basic_auth_file)?,
            export: self.export,
            full_export,
            channels,
            notify_after: duration(self.notify_after, defaults.notify_after),
            limits,
            ..defaults
        })
    }
}
