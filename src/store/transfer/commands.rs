//! Copies one store to another, and reads a store's bills.

use super::record::{Exporter, Importer, Scope, TransferError, TransferRecord};
use crate::billing::{Usage, UsageQuery};
use crate::store::contract::OpenError;
use crate::store::counter_id::Secret;
use crate::store::embedded::{FolderExporter, FolderImporter};
use crate::store::redis::{RedisExporter, RedisImporter};
use crate::store::settings::{Location, StoreSettings};
use crate::store::usage::prepare_for_report;
use crate::time::Moment;

/// What a copy carried.
#[derive(Debug, Default)]
pub struct CopyReport {
    pub quotas: usize,
    pub rates_and_bans: usize,
    pub documents: usize,
    pub accounts: usize,
    /// The source keeps its secret in a file, which a Redis store cannot do.
    pub has_secret_file: bool,
}

/// `secret` is the one that the copy's proxies will have, if that is known. Blocks.
pub fn copy(
    from: &StoreSettings,
    to: &StoreSettings,
    secret: Option<&Secret>,
    now: Moment,
) -> Result<CopyReport, TransferError> {
    if is_same_store(from, to) {
        return Err(OpenError(format!("{} cannot be copied to itself", from.location)).into());
    }
    let mut source = exporter(from)?;
    let identity = source.identity().clone();
    if secret.is_some_and(|secret| secret.fingerprint() != identity.fingerprint) {
        return Err(OpenError(format!(
            "{} was made with a different secret than HEADGATE_SECRET, and a copy keeps its \
             secret; unset HEADGATE_SECRET, or set it to that one",
            from.location
        ))
        .into());
    }
    let mut report =
        CopyReport { has_secret_file: identity.secret_file.is_some(), ..CopyReport::default() };
    let mut target: Box<dyn Importer> = match &to.location {
        Location::Memory => return Err(memory_store()),
        Location::Folder(path) => Box::new(FolderImporter::begin(path, &identity, now)?),
        Location::Redis(url) => Box::new(RedisImporter::begin(url, to, &identity)?),
    };
    source.export(Scope::Everything, now, &mut |record| {
        *match record {
            TransferRecord::Quota(_) => &mut report.quotas,
            TransferRecord::Timed(_) => &mut report.rates_and_bans,
            TransferRecord::Document(..) => &mut report.documents,
            TransferRecord::Account(_) => &mut report.accounts,
        } += 1;
        target.import(record)
    })?;
    target.finish().map(|()| report)
}

/// The bills that `query` selects, sorted by account. Blocks.
pub fn read_bills(
    settings: &StoreSettings,
    query: &UsageQuery,
    now: Moment,
) -> Result<Vec<Usage>, TransferError> {
    let mut bills = Vec::new();
    exporter(settings)?.export(Scope::Quotas, now, &mut |record| {
        if let TransferRecord::Quota(quota) = record
            && let Some(billing) = quota.billing.filter(|billing| query.selects(&billing.bill))
        {
            bills.push(Usage { bill: billing.bill, used: quota.used });
        }
        Ok(())
    })?;
    prepare_for_report(&mut bills, query, now);
    Ok(bills)
}

fn exporter(settings: &StoreSettings) -> Result<Box<dyn Exporter>, TransferError> {
    Ok(match &settings.location {
        Location::Memory => return Err(memory_store()),
        Location::Folder(path) => Box::new(FolderExporter::open(path)?),
        Location::Redis(url) => Box::new(RedisExporter::open(url, settings)?),
    })
}

fn memory_store() -> TransferError {
    OpenError("a `memory` store exists only inside its proxy; name a folder or a Redis".into())
        .into()
}

fn is_same_store(first: &StoreSettings, second: &StoreSettings) -> bool {
    match (&first.location, &second.location) {
        (Location::Folder(one), Location::Folder(other)) => {
            one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
        }
        (Location::Redis(one), Location::Redis(other)) => {
            one == other && first.prefix == second.prefix
        }
        _ => false,
    }
}
