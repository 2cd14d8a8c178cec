//! Reads a policy and every file that it names.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ring::digest;
use rustls::ClientConfig;

use super::host_warnings::host_warnings;
use crate::events::Receiver;
use crate::gate::Rules;
use crate::http::tls::{self, ListenerTls};
use crate::policy::{FlagOverrides, Jwt, OriginUrl, Policy};
use crate::source::{FileError, Source, Warning, Warnings};
use crate::store::Location;
use crate::time::Moment;

/// Where a proxy's settings come from.
#[derive(Clone, Debug)]
pub struct Files {
    pub policy: PathBuf,
    pub overrides: FlagOverrides,
}

/// A valid policy, with the keys and certificates that it names.
pub struct Loaded {
    pub rules: Rules,
    /// The policy file, as it was read.
    pub source: Source,
    pub origin: OriginUrl,
    pub listener_tls: Option<ListenerTls>,
    pub origin_tls: Option<Arc<ClientConfig>>,
    pub receivers: Vec<Receiver>,
    pub warnings: Vec<Warning>,
    /// The SHA-256 of each file's text, concatenated.
    pub(super) digest: Vec<u8>,
    pub(super) stamps: FileStamps,
    /// The certificates and private key, as they were read.
    pub(super) pem_files: Vec<Source>,
}

/// The result of reading the files.
pub(super) struct LoadAttempt {
    pub loaded: Result<Loaded, FileError>,
    /// The files that were tried, since a change to any of them may fix a failure.
    pub stamps: FileStamps,
    /// A file is there and could not be read, which may pass with no change to it.
    pub is_unreadable: bool,
}

impl Loaded {
    pub(super) fn log_warnings(&self) {
        self.warnings.iter().for_each(|warning| tracing::warn!("{}", warning.summary()));
    }

    pub(super) fn certificate_expiry(&self) -> Option<Moment> {
        self.listener_tls.as_ref()?.expires
    }

    /// Whether one of the files had the text with this SHA-256.
    pub fn has_file(&self, sha256: &[u8]) -> bool {
        self.digest.chunks(digest::SHA256_OUTPUT_LEN).any(|own| own == sha256)
    }
}

impl Files {
    pub fn load(&self) -> Result<Loaded, FileError> {
        self.attempt(Vec::new()).loaded
    }

    /// Loads the files, with each of `replacements` in place of the file at its path.
    pub(super) fn attempt(&self, replacements: Vec<Source>) -> LoadAttempt {
        let mut reader = FileReader { replacements, ..FileReader::default() };
        let loaded = self.read_all(&mut reader).and_then(|(source, rules, tls)| {
            let origin = rules.policy.origin.url.clone().ok_or_else(|| {
                FileError(format!(
                    "{} names no origin; add one such as `origin: http://127.0.0.1:3000`, or pass \
                     --origin",
                    self.policy.display()
                ))
            })?;
            let (listener_tls, origin_tls, receivers) = (tls.listener, tls.origin, tls.receivers);
            let (digest, stamps) = (std::mem::take(&mut reader.digests), reader.stamps.clone());
            Ok(Loaded {
                rules,
                source,
                origin,
                listener_tls,
                origin_tls,
                receivers,
                warnings: std::mem::take(&mut reader.warnings),
                pem_files: std::mem::take(&mut reader.pem_files),
                digest,
                stamps,
            })
        });
        LoadAttempt { loaded, stamps: reader.stamps, is_unreadable: reader.is_unreadable }
    }

    /// Checks all the files. The origin may be left for a flag to give.
    pub fn check(&self) -> Result<(Rules, Vec<Warning>), FileError> {
        let mut reader = FileReader::default();
        let (_, rules, _) = self.read_all(&mut reader)?;
        Ok((rules, reader.warnings))
    }

    fn read_all(&self, reader: &mut FileReader) -> Result<(Source, Rules, Tls), FileError> {
        let source = reader.read(&self.policy)?;
        let mut policy = Policy::parse(&source)?;
        let written_admin = policy.admin;
        self.overrides.apply(&mut policy);
        reader.warnings.extend(policy.warnings(&source));
        let keys = Rules::keys_source(&policy, |path| reader.read(path))?;
        if let Location::Redis(_) = policy.store.location {
            // The store reads these itself. They are read here to be watched, should one be missing.
            for path in [&policy.store.ca, &policy.store.cert, &policy.store.key] {
                reader.read_pem_if(path.as_deref())?;
            }
        }
        policy.store.check().map_err(|error| FileError(error.to_string()))?;
        let mut tls = Tls::default();
        if let Some(files) = &policy.listen.tls {
            let (cert, key) = (reader.read_pem(&files.cert)?, reader.read_pem(&files.key)?);
            tls.listener = Some(tls::server(&cert, &key, files.min_version)?);
        }
        if let Some(OriginUrl::Tcp { tls: true, .. }) = policy.origin.url {
            let ca = reader.read_pem_if(policy.origin.ca.as_deref())?;
            tls.origin = Some(tls::client(ca.as_ref())?.into());
        }
        for webhook in &policy.reporting.webhooks {
            let ca = reader.read_pem_if(webhook.ca.as_deref())?;
            tls.receivers.push(Receiver::new(webhook, ca.as_ref())?);
        }
        reader.warnings.extend(host_warnings(
            &source,
            &policy,
            written_admin,
            tls.listener.as_ref(),
        ));
        // The issuer reads this itself. It is read here to be watched.
        policy.auth.jwt.as_ref().and_then(Jwt::file).map(|path| reader.read(path)).transpose()?;
        let rules = Rules::new(policy, keys.as_ref())?;
        if let Some(keys) = &keys {
            let mut warnings = Warnings::new(keys);
            warnings.add_if_empty(
                "plan",
                "`plan` is empty, so no plan applies; name one, or remove the line",
            );
            rules.keys.iter().for_each(|keys| keys.add_warnings(&mut warnings));
            reader.warnings.extend(warnings.finish());
        }
        Ok((source, rules, tls))
    }
}

#[derive(Default)]
struct Tls {
    listener: Option<ListenerTls>,
    origin: Option<Arc<ClientConfig>>,
    receivers: Vec<Receiver>,
}

#[derive(Default)]
struct FileReader {
    replacements: Vec<Source>,
    pem_files: Vec<Source>,
    is_unreadable: bool,
    stamps: FileStamps,
    digests: Vec<u8>,
    warnings: Vec<Warning>,
}

impl FileReader {
    fn read(&mut self, path: &Path) -> Result<Source, FileError> {
        // The stamp is taken first, so that a write during the read shows as a later change.
        let stamp = FileStamp::of(path);
        self.stamps.0.push((path.into(), stamp));
        let source = match self.replacements.iter().find(|source| source.path == path) {
            Some(replacement) => replacement.clone(),
            None => Source::read(path).inspect_err(|_| self.is_unreadable = stamp.is_some())?,
        };
        self.digests.extend(digest::digest(&digest::SHA256, source.text.as_bytes()).as_ref());
        Ok(source)
    }

    fn read_pem_if(&mut self, path: Option<&Path>) -> Result<Option<Source>, FileError> {
        path.map(|path| self.read_pem(path)).transpose()
    }

    fn read_pem(&mut self, path: &Path) -> Result<Source, FileError> {
        self.read(path).inspect(|source| self.pem_files.push(source.clone()))
    }
}

/// Some files, with the metadata that each had at one time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileStamps(Vec<(PathBuf, Option<FileStamp>)>);

impl FileStamps {
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().map(|(path, _)| path.as_path())
    }

    /// A file that is in both keeps its earlier stamp, so a change between the two still shows.
    pub fn extend(&mut self, mut later: Self) {
        later.0.retain(|(path, _)| self.paths().all(|known| known != path));
        self.0.extend(later.0);
    }

    pub fn restat(&self) -> Self {
        Self(self.paths().map(|path| (path.into(), FileStamp::of(path))).collect())
    }
}

/// Metadata of the file that a path resolves to. It changes on a write, a rename or a swapped symlink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct FileStamp {
    device: u64,
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl FileStamp {
    fn of(path: &Path) -> Option<Self> {
        let file = std::fs::metadata(path).ok()?;
        let changed = (file.ctime(), file.ctime_nsec());
        Some(Self { device: file.dev(), inode: file.ino(), size: file.size(), changed })
    }
}
