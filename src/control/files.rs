//! Reads a policy and every file that it names.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ring::digest;
use rustls::{ClientConfig, ServerConfig};

use crate::events::Receiver;
use crate::gate::Rules;
use crate::http::tls;
use crate::policy::{FlagOverrides, OriginUrl, Policy};
use crate::source::{FileError, Source, Warning, Warnings};
use crate::store::Location;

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
    pub listener_tls: Option<Arc<ServerConfig>>,
    pub origin_tls: Option<Arc<ClientConfig>>,
    pub receivers: Vec<Receiver>,
    pub warnings: Vec<Warning>,
    /// The SHA-256 of each file's text, concatenated.
    pub(super) digest: Vec<u8>,
    pub(super) stamps: FileStamps,
}

impl Loaded {
    pub(super) fn log_warnings(&self) {
        self.warnings.iter().for_each(|warning| tracing::warn!("{}", warning.summary()));
    }

    /// Whether one of the files had the text with this SHA-256.
    pub fn has_file(&self, sha256: &[u8]) -> bool {
        self.digest.chunks(digest::SHA256_OUTPUT_LEN).any(|own| own == sha256)
    }
}

impl Files {
    pub fn load(&self) -> Result<Loaded, FileError> {
        self.load_with_stamps().1
    }

    /// Also says which files were tried, since a change to any of them may fix a failure.
    pub(super) fn load_with_stamps(&self) -> (FileStamps, Result<Loaded, FileError>) {
        self.load_through(FileReader::default())
    }

    /// What would be loaded if the policy file held `policy`.
    pub(super) fn load_with_policy(
        &self,
        policy: Source,
    ) -> (FileStamps, Result<Loaded, FileError>) {
        let mut reader = FileReader::default();
        reader.add_digest(&policy);
        self.load_through(FileReader { policy: Some(policy), ..reader })
    }

    fn load_through(&self, mut reader: FileReader) -> (FileStamps, Result<Loaded, FileError>) {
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
                digest,
                stamps,
            })
        });
        (reader.stamps, loaded)
    }

    /// Checks all the files. The origin may be left for a flag to give.
    pub fn check(&self) -> Result<(Rules, Vec<Warning>), FileError> {
        let mut reader = FileReader::default();
        let (_, rules, _) = self.read_all(&mut reader)?;
        Ok((rules, reader.warnings))
    }

    fn read_all(&self, reader: &mut FileReader) -> Result<(Source, Rules, Tls), FileError> {
        let source = reader.policy.take().map_or_else(|| reader.read(&self.policy), Ok)?;
        let mut policy = Policy::parse(&source)?;
        self.overrides.apply(&mut policy);
        reader.warnings.extend(policy.warnings(&source));
        let keys = Rules::keys_source(&policy, |path| reader.read(path))?;
        if let Location::Redis(_) = policy.store.location {
            // The store reads these itself. They are read here to be watched, should one be missing.
            for path in [&policy.store.ca, &policy.store.cert, &policy.store.key] {
                reader.read_if(path.as_deref())?;
            }
        }
        policy.store.check().map_err(|error| FileError(error.to_string()))?;
        let mut tls = Tls::default();
        if let Some(files) = &policy.listen.tls {
            let (cert, key) = (reader.read(&files.cert)?, reader.read(&files.key)?);
            tls.listener = Some(tls::server(&cert, &key, files.min_version)?.into());
        }
        if let Some(OriginUrl::Tcp { tls: true, .. }) = policy.origin.url {
            let ca = reader.read_if(policy.origin.ca.as_deref())?;
            tls.origin = Some(tls::client(ca.as_ref())?.into());
        }
        for webhook in &policy.reporting.webhooks {
            let ca = reader.read_if(webhook.ca.as_deref())?;
            tls.receivers.push(Receiver::new(webhook, ca.as_ref())?);
        }
        let rules = Rules::new(policy, keys.as_ref())?;
        if let Some(keys) = &keys {
            let mut warnings = Warnings::new(keys);
            warnings.add_if_empty(
                "plan",
                "`plan` is empty, so no plan applies; name one, or remove the line",
            );
            reader.warnings.extend(warnings.finish());
        }
        Ok((source, rules, tls))
    }
}

#[derive(Default)]
struct Tls {
    listener: Option<Arc<ServerConfig>>,
    origin: Option<Arc<ClientConfig>>,
    receivers: Vec<Receiver>,
}

#[derive(Default)]
struct FileReader {
    /// Used in place of the policy file on disk.
    policy: Option<Source>,
    stamps: FileStamps,
    digests: Vec<u8>,
    warnings: Vec<Warning>,
}

impl FileReader {
    fn read(&mut self, path: &Path) -> Result<Source, FileError> {
        // The stamp is taken first, so that a write during the read shows as a later change.
        self.stamps.0.push((path.into(), FileStamp::of(path)));
        let source = Source::read(path)?;
        self.add_digest(&source);
        Ok(source)
    }

    fn add_digest(&mut self, source: &Source) {
        self.digests.extend(digest::digest(&digest::SHA256, source.text.as_bytes()).as_ref());
    }

    fn read_if(&mut self, path: Option<&Path>) -> Result<Option<Source>, FileError> {
        path.map(|path| self.read(path)).transpose()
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
