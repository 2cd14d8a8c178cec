//! `headgate run`: the life of a proxy, from its start to its stop or its replacement.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, kill_process, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info};

use super::sockets::Sockets;
use super::{Failure, logging, variable};
use crate::admin::{self, Admin};
use crate::clock::Clock;
use crate::control::{self, Files, Node};
use crate::policy::{Overrides, Policy};
use crate::proxy::{Proxy, Stop};
use crate::store::{self, Location, Secret, Store};

/// What a stopping process may need for its store, once it has drained.
const TIME_TO_SAVE: Duration = Duration::from_secs(30);
/// What a new binary has to check the files.
const TIME_TO_CHECK: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// The policy file
    policy: PathBuf,
    #[command(flatten)]
    overrides: Overrides,
}

pub fn run(Args { policy, overrides }: Args) -> Result<(), Failure> {
    let token = variable("HEADGATE_ADMIN_TOKEN");
    serve(Files { policy, overrides }, token, |_| {})
}

pub struct Addresses {
    pub callers: SocketAddr,
    pub admin: Option<SocketAddr>,
}

/// Serves until a signal says to stop. `on_ready` is called inside a runtime.
pub fn serve(
    files: Files,
    admin_token: Option<String>,
    on_ready: impl FnOnce(&Addresses),
) -> Result<(), Failure> {
    // This edits the environment, so it comes before any other thread.
    let inherited = listenfd::ListenFd::from_env();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut signals = runtime.block_on(async { Signals::catch() })?;
    let loaded = files.load()?;
    let policy = &loaded.rules.policy;
    logging::start(policy.log);
    allow_all_files();
    let sockets = Sockets::open(policy, inherited)?;
    let store = open_store(policy, sockets.are_inherited)?;
    let addresses = Addresses {
        callers: sockets.callers.local_addr()?,
        admin: sockets.admin.as_ref().map(|admin| admin.local_addr()).transpose()?,
    };
    let scheme = if loaded.listener_tls.is_some() { "https" } else { "http" };
    let (origin, location) = (loaded.origin.clone(), policy.store.location.clone());
    let node = Arc::new(Node::new(files, loaded, store)?);
    control::watch(&node)?;

    let kept = runtime.block_on(async {
        let Sockets { callers, admin, .. } = sockets.try_clone()?;
        let proxy = Proxy::start(&node, callers)?;
        let keeper = node.clone();
        tokio::spawn(async move { keeper.history.keep().await });
        if let (Some(listener), Some(address)) = (admin, addresses.admin) {
            let admin = Admin::start(node.clone(), admin_token.as_deref());
            let answer = move |request| admin.clone().answer(request);
            tokio::spawn(admin::serve(listener.try_into()?, answer));
            info!("the admin listener is on http://{address}");
        }
        info!(%origin, store = %location, "listening on {scheme}://{}", addresses.callers);
        on_ready(&addresses);

        let mut stop = signals.until_stop(&node).await;
        // Once no copy of the socket is left, new connections are refused and not left waiting.
        let kept = (stop == Stop::Replace).then_some(sockets);
        if stop == Stop::Exit {
            node.begin_stopping();
        }
        info!("finishing the requests in flight");
        let mut stopped = std::pin::pin!(proxy.stop(stop));
        tokio::select! {
            () = &mut stopped => {}
            () = signals.exit() => {
                stop = Stop::Exit;
                proxy.stop(Stop::Now).await;
            }
        }
        Ok::<_, Failure>(kept.filter(|_| stop == Stop::Replace))
    });
    node.begin_stopping();
    runtime.shutdown_background();
    node.close();
    match kept? {
        Some(sockets) => {
            info!("starting the new binary");
            let error = sockets.hand_over(this_command("run"));
            Err(Failure(format!("cannot start the new binary: {error}")))
        }
        None => {
            info!("stopped");
            Ok(())
        }
    }
}

fn open_store(policy: &Policy, is_successor: bool) -> Result<Arc<Store>, Failure> {
    let secret = variable("HEADGATE_SECRET");
    if secret.as_ref().is_some_and(|secret| secret.len() < Secret::MIN_LENGTH) {
        return Err(Failure(format!(
            "HEADGATE_SECRET has fewer than {} characters; make one with `openssl rand -hex 32`",
            Secret::MIN_LENGTH
        )));
    }
    // The process that had these sockets before may still be draining.
    if let (Location::Folder(folder), true) = (&policy.store.location, is_successor) {
        store::wait_until_free(folder, policy.listen.drain_timeout.duration() + TIME_TO_SAVE);
    }
    let secret = secret.as_deref().map(Secret::from_text);
    Ok(Arc::new(Store::open(&policy.store, secret, Clock::system())?))
}

/// Many systems start a process with room for only 1,024 files.
fn allow_all_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where this is not allowed, the proxy makes do with what it has.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// This process's command line with another subcommand. The program is looked up again.
fn this_command(subcommand: &str) -> Command {
    let mut words = std::env::args_os();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.arg(subcommand).args(words.skip(1));
    command
}

/// Whether the binary on disk starts, and accepts the files.
async fn check_successor(node: Arc<Node>) -> Result<(), String> {
    // Only a reload tries the logs.
    let reloaded = tokio::task::spawn_blocking(move || node.reload()).await;
    reloaded.map_err(|error| error.to_string())?.map_err(|_| "the files do not load")?;
    let mut command = this_command("check");
    command.arg("--to-run").stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
    let child = command.spawn().map_err(|error| error.to_string())?;
    let pid = Pid::from_child(&child);
    let ended = tokio::task::spawn_blocking(|| child.wait_with_output());
    let Ok(ended) = tokio::time::timeout(TIME_TO_CHECK, ended).await else {
        let _ = kill_process(pid, rustix::process::Signal::KILL);
        return Err(format!("its check took over {} s", TIME_TO_CHECK.as_secs()));
    };
    let output =
        ended.map_err(std::io::Error::from).flatten().map_err(|error| error.to_string())?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        "" => Err(format!("its check ended with {}", output.status)),
        complaint => Err(complaint.into()),
    }
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    reload: Signal,
    replace: Signal,
}

impl Signals {
    fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            reload: signal(SignalKind::hangup())?,
            replace: signal(SignalKind::user_defined2())?,
        })
    }

    async fn exit(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    async fn until_stop(&mut self, node: &Arc<Node>) -> Stop {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return Stop::Exit,
                _ = self.interrupt.recv() => return Stop::Exit,
                _ = self.reload.recv() => {
                    let node = node.clone();
                    // The reload logs how it went.
                    let _ = tokio::task::spawn_blocking(move || node.reload()).await;
                }
                _ = self.replace.recv() => {
                    let checked = tokio::select! {
                        checked = check_successor(node.clone()) => checked,
                        () = self.exit() => return Stop::Exit,
                    };
                    match checked {
                        Ok(()) => return Stop::Replace,
                        Err(cause) => error!("the new binary was not started: {cause}"),
                    }
                }
            }
        }
    }
}
