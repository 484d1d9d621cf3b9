//! Runs the `espoon` command in a folder of its own.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use espoon::Key;

use super::net::Http;

pub struct Shell {
    folder: tempfile::TempDir,
    /// Arguments for every command.
    pub common: Vec<String>,
}

#[derive(Debug)]
pub struct Run {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Shell {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), common: Vec::new() }
    }

    /// After `espoon init`.
    pub fn initialised() -> Self {
        let shell = Self::new();
        shell.ok("init");
        shell
    }

    /// After `espoon init` on a new PostgreSQL database.
    pub fn on_postgres() -> Self {
        let shell = Self { common: vec!["--store".into(), new_database()], ..Self::new() };
        shell.ok("init");
        shell
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn key(&self, name: &str) -> Key {
        Key::load(self.path(&format!(".espoon/keys/{name}.key"))).unwrap()
    }

    pub fn store_file(&self) -> PathBuf {
        self.path(".espoon/provider/store.db")
    }

    pub fn sql(&self, statements: &str) {
        match &self.common[..] {
            [_, url] => drop(psql(url, statements)),
            _ => rusqlite::Connection::open(self.store_file())
                .unwrap()
                .execute_batch(statements)
                .unwrap(),
        }
    }

    /// PostgreSQL finishes a COMMIT whose sender has died. Until then, that holds the head's lock.
    pub fn await_commit(&self) {
        if let [_, url] = &self.common[..] {
            psql(url, "BEGIN; SELECT FROM espoon_head FOR UPDATE; ROLLBACK");
        }
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_espoon"));
        command.current_dir(self.folder.path()).args(line.split(' ')).stdin(Stdio::null());
        if !line.contains("--pdp") {
            command.args(&self.common);
        }
        for name in ["ESPOON_HOME", "ESPOON_STORE", "ESPOON_PDP", "ESPOON_CA", "RUST_LOG"] {
            command.env_remove(name);
        }
        command
    }

    pub fn run(&self, line: &str) -> Run {
        let output = self.command(line).output().unwrap();
        let [out, err] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Run { code: output.status.code().unwrap(), out, err }
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let run = self.run(line);
        assert_eq!(run.code, 0, "{line}: {run:?}");
        run.out
    }

    /// Asserts exit status 2, with `cause` on standard error.
    #[track_caller]
    pub fn fails(&self, line: &str, cause: &str) {
        let run = self.run(line);
        assert!(run.code == 2 && run.err.contains(cause), "{line}: {run:?}");
    }

    /// The first line and the exit status of `espoon decide`.
    pub fn decide(&self, arguments: &str) -> (String, i32) {
        let run = self.run(&format!("decide {arguments}"));
        (run.out.lines().next().unwrap_or_default().to_owned(), run.code)
    }

    /// Starts `espoon serve` on a free port. Its log goes to `server.log`.
    pub fn serve(&self, arguments: &str) -> Served {
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(self.path("server.log"))
            .unwrap();
        let mut command =
            self.command(format!("serve --listen 127.0.0.1:0 {arguments}").trim_end());
        let mut process = Process(
            command
                .env("RUST_LOG", "espoon=trace")
                .stdout(Stdio::piped())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        let line = BufReader::new(process.0.stdout.take().unwrap())
            .lines()
            .next()
            .expect("the server did not start")
            .unwrap();
        let url = line.strip_prefix("listening on ").unwrap().to_owned();
        Served { http: Http::to(url.split_once("://").unwrap().1.parse().unwrap()), url, process }
    }
}

pub struct Served {
    pub url: String,
    pub http: Http,
    pub process: Process,
}

/// A child that is killed, as by `kill -9`, when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.0.id())])
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A variable that `.ci/postgres` sets.
pub fn postgres_setting(name: &str) -> String {
    std::env::var(format!("ESPOON_TEST_{name}")).expect("run this under .ci/postgres")
}

/// The URL of a new, empty database in the throwaway cluster.
pub fn new_database() -> String {
    let (server, name) = (postgres_setting("POSTGRES"), format!("test_{}", rand::random::<u64>()));
    psql(&format!("{server}/postgres"), &format!("CREATE DATABASE {name}"));
    format!("{server}/{name}")
}

pub fn psql(url: &str, statements: &str) -> String {
    let output = Command::new("psql").args([url, "-XAtc", statements]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}
