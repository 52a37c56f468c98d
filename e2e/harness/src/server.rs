//! A server process with a folder and a loopback address of its own.

use std::{
    ffi::OsString,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
    time::Duration,
};

use nix::{
    sys::{
        ptrace,
        signal::{Signal, kill},
        wait::{WaitPidFlag, waitpid},
    },
    time::clock_getcpuclockid,
    unistd::Pid,
};
use tempfile::TempDir;

use crate::{Client, Container, wait_until};

/// How to start a server. Starting it again gives the same folder and address.
#[derive(Clone)]
pub struct Launch {
    command: Vec<OsString>,
    /// Where the program's own arguments start in `command`.
    first_arg: usize,
    folder: Arc<TempDir>,
    pub address: SocketAddr,
    container: Option<Arc<Container>>,
}

impl Launch {
    pub fn new(program: impl AsRef<Path>) -> Self {
        let program = std::path::absolute(program).expect("the program has a path");
        let folder = Arc::new(TempDir::new().expect("a temporary folder can be made"));
        Self { command: vec![program.into()], first_arg: 1, folder, address: Self::unused_address(), container: None }
    }

    /// The same command, with a folder and an address of its own.
    pub fn sibling(&self) -> Self {
        Self { command: self.command.clone(), first_arg: self.first_arg, ..Self::new(".") }
    }

    /// The process id picks the address and a counter the port, so no two servers ever want the same one.
    pub fn unused_address() -> SocketAddr {
        static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
        (Ipv4Addr::from(0x7f40_0000 + std::process::id()), NEXT_PORT.fetch_add(1, Relaxed)).into()
    }

    pub fn args(mut self, args: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.command.extend(args.into_iter().map(Into::into));
        self
    }

    /// Runs it under a program that replaces itself with it, such as `taskset`.
    pub fn under(mut self, wrapper: &[&str]) -> Self {
        self.command.splice(..0, wrapper.iter().map(OsString::from));
        self.first_arg += wrapper.len();
        self
    }

    /// Runs it in a control group of its own, with this memory limit.
    pub fn in_container(self, limit_bytes: usize) -> Self {
        let container = Container::new(limit_bytes);
        let launch = self.under(&container.wrapper().each_ref().map(String::as_str));
        Self { container: Some(container.into()), ..launch }
    }

    #[track_caller]
    pub fn container(&self) -> &Container {
        self.container.as_ref().expect("it runs in a container")
    }

    /// Gives it `redis.conf` with these contents.
    pub fn config(mut self, contents: impl AsRef<[u8]>) -> Self {
        self.command.insert(self.first_arg, "redis.conf".into());
        self.file("redis.conf", contents)
    }

    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::write(self.path(name), contents).expect("the folder can be written to");
        self
    }

    pub fn program(&self) -> &Path {
        self.command[self.first_arg - 1].as_ref()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Starts it, without waiting.
    pub fn spawn(&self) -> Server {
        let log = File::create(self.path("output.log")).expect("the folder can be written to");
        let child = Command::new(&self.command[0])
            .args(&self.command[1..])
            .args(["--bind", &self.address.ip().to_string(), "--port", &self.address.port().to_string()])
            .current_dir(self.folder.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone().expect("a descriptor can be copied"))
            .stderr(log)
            .spawn();
        Server {
            child: child.unwrap_or_else(|error| panic!("cannot start {:?}: {error}", self.command)),
            launch: self.clone(),
        }
    }

    /// Starts it, and waits until it answers with anything but LOADING.
    #[track_caller]
    pub fn start(&self) -> Server {
        let mut server = self.spawn();
        wait_until("the server answers", || {
            assert!(server.status().is_none(), "the server exited:\n{}", server.log());
            let answer = Client::connect(self.address).ok().and_then(|mut client| client.try_call(&["DBSIZE"]).ok());
            answer.is_some_and(|answer| !answer.to_string().starts_with("-LOADING"))
        });
        server
    }

    /// What it prints when it refuses to start.
    #[track_caller]
    pub fn refusal(&self) -> String {
        let mut server = self.spawn();
        assert_eq!(server.wait().code(), Some(1), "{}", server.log());
        server.log()
    }
}

/// It is killed when this is dropped, and its output shown if a test is failing.
pub struct Server {
    child: Child,
    pub launch: Launch,
}

impl Server {
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.launch.address).expect("the server accepts connections")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.launch.path("output.log")).unwrap_or_default()).into_owned()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).expect("the server is our child");
    }

    /// Stops one of its threads, which must be idle, as a slow disk or a busy core would.
    #[track_caller]
    pub fn stop_thread(&self, name: &str) -> StoppedThread {
        let has_name = |path: &PathBuf| fs::read_to_string(path.join("comm")).is_ok_and(|comm| comm.trim() == name);
        let find =
            || fs::read_dir(format!("/proc/{}/task", self.pid())).ok()?.flatten().map(|it| it.path()).find(has_name);
        wait_until("the thread has started", || find().is_some());
        let path = find().expect("the thread is there");
        wait_until("the thread sleeps", || {
            fs::read_to_string(path.join("stat")).is_ok_and(|stat| stat.contains(") S "))
        });
        let id = path.file_name().and_then(|id| id.to_str()?.parse().ok()).expect("a thread's folder is its id");
        let thread = Pid::from_raw(id);
        ptrace::seize(thread, ptrace::Options::empty()).expect("the server is our child");
        ptrace::interrupt(thread).expect("the thread is traced");
        waitpid(thread, Some(WaitPidFlag::__WALL)).expect("the thread stops");
        StoppedThread(thread)
    }

    /// How it exited, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the server is our child")
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.status().is_some());
        self.status().expect("it has exited")
    }

    /// The user and system time of all its threads.
    pub fn cpu_time(&self) -> Duration {
        clock_getcpuclockid(self.pid()).and_then(|clock| clock.now()).expect("the server is running").into()
    }

    pub fn resident_bytes(&self) -> usize {
        self.status_bytes("VmRSS:")
    }

    /// The largest resident set since the start, or since [`Server::forget_peak`].
    pub fn peak_resident_bytes(&self) -> usize {
        self.status_bytes("VmHWM:")
    }

    pub fn forget_peak(&self) {
        fs::write(format!("/proc/{}/clear_refs", self.pid()), "5").expect("the server is our child");
    }

    fn status_bytes(&self, label: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("the server is running");
        let kibibytes =
            status.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<usize>().ok());
        kibibytes.expect("the status has the resident set") * 1024
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("Output of {:?}:\n{}", self.launch.command, self.log());
        }
    }
}

/// The thread goes on when this is dropped, by the thread that stopped it.
pub struct StoppedThread(Pid);

impl Drop for StoppedThread {
    fn drop(&mut self) {
        if ptrace::detach(self.0, None).is_err() {
            // It has been killed, and its process cannot end until it has been waited for.
            let _ = waitpid(self.0, Some(WaitPidFlag::__WALL));
        }
    }
}
