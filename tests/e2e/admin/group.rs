//! A program that starts others, all of which end with the test.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::support::Folder;

pub struct Group {
    leader: Child,
    folder: Folder,
}

impl Group {
    /// It runs in `folder`, and keeps its temporary files there.
    pub fn spawn(command: &mut Command, folder: Folder) -> Self {
        let log = File::create(folder.path("output")).unwrap();
        command.current_dir(folder.path("")).env("TMPDIR", folder.path("")).process_group(0);
        command.stdin(Stdio::piped()).stdout(log.try_clone().unwrap()).stderr(log);
        let leader = command.spawn().unwrap_or_else(|error| {
            panic!("cannot run {:?} ({error}); scripts/test installs it", command.get_program())
        });
        Self { leader, folder }
    }

    pub fn type_in(&mut self, text: &str) {
        self.leader.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    /// Its standard output and error so far.
    pub fn output(&self) -> String {
        self.folder.read("output")
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.leader), Signal::KILL);
        let _ = self.leader.wait();
        if std::thread::panicking() {
            eprintln!("--- the program's output ---\n{}", self.output());
        }
    }
}
