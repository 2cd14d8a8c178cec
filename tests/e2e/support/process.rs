//! The built binary, run in a folder of its own.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Ask, Connection, Message, Origin, get, wait_for, wait_until};

pub const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests";

/// A temporary folder, which lasts as long as any clone does.
#[derive(Clone)]
pub struct Folder(Arc<TempDir>);

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| {
            panic!("cannot run {:?} ({error}); scripts/test installs it", command.get_program())
        });
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    /// The output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    /// The complaint of a command that must have failed.
    #[track_caller]
    pub fn failure(self) -> String {
        assert_eq!(self.code, Some(1), "{}{}", self.out, self.err);
        self.err
    }
}

impl Folder {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces a file by renaming another over it.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> &Self {
        let draft = self.path(&format!("{name}.draft"));
        fs::create_dir_all(draft.parent().unwrap()).unwrap();
        fs::write(&draft, bytes).unwrap();
        fs::rename(draft, self.path(name)).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap()).into()
    }

    /// The binary, to be run here with the admin token and none of the developer's variables.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_headgate"));
        command.args(args).current_dir(self.0.path()).stdin(Stdio::null());
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("HEADGATE_")) {
            command.env_remove(name);
        }
        command.env("HEADGATE_ADMIN_TOKEN", ADMIN_TOKEN);
        command
    }

    pub fn run(&self, args: &[&str]) -> Ran {
        Ran::of(&mut self.command(args))
    }
}

/// How to start a proxy on `policy.yaml`. It takes free ports and two threads.
#[derive(Clone)]
pub struct Setup {
    pub folder: Folder,
    variables: Vec<(String, String)>,
}

impl Setup {
    /// `version: 1` is put before the policy if it has none.
    pub fn new(policy: &str) -> Self {
        let setup = Self { folder: Folder::new(), variables: Vec::new() };
        setup.folder.write("policy.yaml", versioned(policy));
        let any_port = "127.0.0.1:0";
        setup
            .env("HEADGATE_LISTEN", any_port)
            .env("HEADGATE_ADMIN", any_port)
            .env("HEADGATE_THREADS", "2")
    }

    pub fn origin(self, origin: &Origin) -> Self {
        self.env("HEADGATE_ORIGIN", &origin.url())
    }

    pub fn file(self, name: &str, bytes: impl AsRef<[u8]>) -> Self {
        self.folder.write(name, bytes);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    pub fn command(&self) -> Command {
        let mut command = self.folder.command(&["run", "policy.yaml"]);
        command.envs(self.variables.iter().cloned());
        command
    }

    pub fn start(&self) -> Headgate {
        Headgate::spawn(self.command(), &self.folder)
    }
}

fn versioned(policy: &str) -> String {
    let has_one = policy.lines().any(|line| line.starts_with("version:"));
    if has_one { policy.into() } else { format!("version: 1\n{policy}") }
}

/// A running proxy, which is killed when this is dropped.
pub struct Headgate {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub folder: Folder,
    child: Child,
    log_name: String,
}

impl Headgate {
    /// A proxy for `policy` in front of `origin`.
    pub fn start(policy: &str, origin: &Origin) -> Self {
        Setup::new(policy).origin(origin).start()
    }

    /// Returns once the command has said where it listens.
    pub fn spawn(mut command: Command, folder: &Folder) -> Self {
        Self::spawn_with(folder, |log| {
            let log = File::create(log).unwrap();
            command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap()
        })
    }

    /// The same, where `spawn` sees to it that the output reaches the file that it is given.
    pub fn spawn_with(folder: &Folder, spawn: impl FnOnce(PathBuf) -> Child) -> Self {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let log_name = format!("output-{}", STARTED.fetch_add(1, Relaxed));
        let child = spawn(folder.write(&log_name, "").path(&log_name));
        let nowhere = ([127, 0, 0, 1], 0).into();
        let mut proxy =
            Self { address: nowhere, admin: nowhere, folder: folder.clone(), child, log_name };
        proxy.address = wait_for("the proxy to listen", || {
            assert!(proxy.child.try_wait().unwrap().is_none(), "the proxy ended");
            proxy.announced(&["listening on http", "demo on http"])
        });
        proxy.admin =
            proxy.announced(&["listener is on http", "dashboard is at http"]).unwrap_or(nowhere);
        proxy
    }

    fn announced(&self, phrases: &[&str]) -> Option<SocketAddr> {
        let log = self.log();
        let (_, after) = phrases.iter().find_map(|phrase| log.split_once(phrase))?;
        let (address, _) = after.split_once("://")?.1.split_once([' ', '\n', '"', '/'])?;
        address.trim_end_matches('.').parse().ok()
    }

    pub fn url(&self, target: &str) -> String {
        format!("http://{}{target}", self.address)
    }

    pub fn connect(&self) -> Connection {
        Connection::to(self.address).unwrap()
    }

    /// Sends one request on a new connection.
    #[track_caller]
    pub fn send(&self, ask: &Ask) -> Message {
        self.connect().send(ask).unwrap()
    }

    /// The statuses of the same request, sent `times` times in turn.
    #[track_caller]
    pub fn statuses(&self, ask: &Ask, times: usize) -> Vec<u16> {
        (0..times).map(|_| self.send(ask).status()).collect()
    }

    /// Sends a request to the admin listener, with the token.
    #[track_caller]
    pub fn ask_admin(&self, ask: Ask) -> Message {
        Connection::to(self.admin).unwrap().send(&ask.bearer(ADMIN_TOKEN)).unwrap()
    }

    /// The value of a series such as `requests_total{verdict="admitted"}`, or 0 if there is none.
    pub fn metric(&self, series: &str) -> f64 {
        let (page, start) = (self.ask_admin(get("/metrics")), format!("headgate_{series} "));
        page.text().lines().find_map(|line| line.strip_prefix(&start)?.parse().ok()).unwrap_or(0.0)
    }

    /// Calls `edit`, and returns when a reload has put a change in force.
    pub fn reloading(&self, edit: impl FnOnce()) {
        let generation = self.metric("policy_generation");
        edit();
        wait_until("a reload", || self.metric("policy_generation") > generation);
    }

    pub fn replace_policy(&self, policy: &str) {
        self.reloading(|| _ = self.folder.write("policy.yaml", versioned(policy)));
    }

    /// Its standard output and error so far.
    pub fn log(&self) -> String {
        self.folder.read(&self.log_name)
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("`{text}` in the log"), || self.log().contains(text));
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the proxy to exit", || self.child.try_wait().unwrap())
    }

    /// Stops it as an operator would.
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait_for_exit().success());
    }
}

impl Drop for Headgate {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- the proxy's log ---\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
