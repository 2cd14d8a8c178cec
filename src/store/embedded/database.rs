//! The SQLite file: making it, checking it, and opening it.

use std::fmt::Display;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::folder::{DATABASE, DATABASE_WAL, Folder};
use crate::store::OpenError;

pub const VERSION: i32 = 2;
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"hdgt");
/// How long to wait for another program that has the database open, such as a backup.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Database {
    pub(super) connection: Connection,
    /// The connection's count of changed rows when the write-ahead log was last emptied.
    truncated_at: Option<u64>,
    is_migrated: bool,
}

impl Database {
    pub fn create(folder: &Folder, fingerprint: &str) -> Result<(), OpenError> {
        let fill = |draft: &Path| {
            let mut connection = Connection::open(draft)?;
            connection.execute_batch(&format!(
                "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
                 PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = 1;"
            ))?;
            connection.execute_batch(include_str!("schema.sql"))?;
            migrate(&mut connection)?;
            connection.execute("INSERT INTO secret VALUES (?)", [fingerprint])?;
            connection
                .execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL")?;
            connection.close().map_err(|(_, error)| error)
        };
        folder.create_atomically(DATABASE, |draft| fill(draft).map_err(io::Error::other))
    }

    /// Opens the database for reading, if it is sound, without making or changing any file.
    pub fn inspect(folder: &Folder) -> Result<Self, OpenError> {
        let has_log = folder.length(DATABASE_WAL)?.is_some_and(|length| length > 0);
        if folder.length(DATABASE)? == Some(0) {
            return Err(damaged(folder, "it is empty"));
        }
        let connection = connect_read_only(&folder.file(DATABASE), has_log);
        Self::check(folder, connection.map_err(|error| read_error(folder, &error))?)
    }

    /// Like [`Database::inspect`], while a proxy writes to it. Every read sees it as it is now.
    pub fn snapshot(folder: &Folder) -> Result<Self, OpenError> {
        let begin = || {
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY;
            let connection = Connection::open_with_flags(folder.file(DATABASE), flags)?;
            connection.execute_batch("BEGIN; SELECT count(*) FROM secret").map(|()| connection)
        };
        Self::check(folder, begin().map_err(|error| folder.unreadable(DATABASE, error))?)
    }

    fn check(folder: &Folder, connection: Connection) -> Result<Self, OpenError> {
        let failed = |error| read_error(folder, &error);
        let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
        if pragma("application_id").map_err(failed)? != APPLICATION_ID {
            return Err(damaged(folder, "it is not headgate's database"));
        }
        match pragma("user_version").map_err(failed)? {
            1..=VERSION => {}
            found if found > VERSION => return Err(folder.newer(DATABASE, found, VERSION)),
            found => return Err(damaged(folder, format_args!("there is no format {found}"))),
        }
        let verdict: String =
            connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(failed)?;
        if verdict != "ok" {
            return Err(damaged(folder, verdict.lines().last().unwrap_or_default()));
        }
        Ok(Self { connection, truncated_at: None, is_migrated: false })
    }

    pub fn open(folder: &Folder) -> Result<Self, OpenError> {
        let path = folder.file(DATABASE);
        // Sharing the database with readers takes a file of 32 KiB, which a full disk cannot give.
        let connection = connect(&path, "NORMAL")
            .or_else(|_| connect(&path, "EXCLUSIVE"))
            .map_err(|error| folder.unwritable(DATABASE, error))?;
        let mut database = Self { connection, truncated_at: None, is_migrated: false };
        // On a full disk this fails, and is tried again before the first save.
        _ = database.migrate();
        Ok(database)
    }

    /// Brings the database to the current format. Either format can be read; only this one is written.
    pub fn migrate(&mut self) -> rusqlite::Result<()> {
        if !self.is_migrated {
            migrate(&mut self.connection)?;
            self.is_migrated = true;
        }
        Ok(())
    }

    pub fn fingerprint(&self) -> rusqlite::Result<String> {
        self.connection.query_row("SELECT fingerprint FROM secret", [], |row| row.get(0))
    }

    /// Empties the write-ahead log, where deleted rows would otherwise linger.
    pub fn truncate_wal(&mut self) -> rusqlite::Result<()> {
        let changes = Some(self.connection.total_changes());
        if self.truncated_at != changes {
            let checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)";
            let busy: bool = self.connection.query_row(checkpoint, [], |row| row.get(0))?;
            self.truncated_at = changes.filter(|_| !busy);
        }
        Ok(())
    }
}

/// One transaction, so a migration that is cut off leaves format 1 as it was.
fn migrate(connection: &mut Connection) -> rusqlite::Result<()> {
    if connection.pragma_query_value(None, "user_version", |row| row.get::<_, i32>(0))? == VERSION {
        return Ok(());
    }
    let transaction = connection.transaction()?;
    transaction.execute_batch(include_str!("format-2.sql"))?;
    transaction.execute_batch(include_str!("accounts.sql"))?;
    transaction.pragma_update(None, "user_version", VERSION)?;
    transaction.commit()
}

fn connect(path: &Path, locking_mode: &str) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.execute_batch(&format!(
        "PRAGMA locking_mode = {locking_mode}; PRAGMA journal_mode = WAL;
         PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;
         PRAGMA temp_store = MEMORY; PRAGMA cache_size = -1024;
         SELECT count(*) FROM secret;"
    ))?;
    Ok(connection)
}

/// SQLite makes a log and its index even to read, unless it is told that the file cannot change.
/// It would then ignore a log that a crash left, so that is read with the index in memory.
fn connect_read_only(path: &Path, has_log: bool) -> rusqlite::Result<Connection> {
    let path = percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC);
    let option = if has_log { "vfs=unix-none" } else { "immutable=1" };
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags(format!("file:{path}?{option}"), flags)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -1024")?;
    Ok(connection)
}

pub fn read_error(folder: &Folder, error: &rusqlite::Error) -> OpenError {
    match error.sqlite_error_code() {
        Some(ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => {
            folder.unreadable(DATABASE, "check that headgate's user owns the folder and its files")
        }
        Some(ErrorCode::SystemIoFailure | ErrorCode::OutOfMemory) => {
            folder.unreadable(DATABASE, error)
        }
        _ => damaged(folder, error),
    }
}

pub fn damaged(folder: &Folder, how: impl Display) -> OpenError {
    folder.error(
        DATABASE,
        format_args!(
            "is corrupt ({how}) and was left as it is; restore the folder from a backup, or move \
             it away to start from zero"
        ),
    )
}
