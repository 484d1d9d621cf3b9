//! `espoon serve` as a process of its own, over loopback: a deployment through it, opening its store,
//! its memory, its rate of decisions, a soak, a stream of new terms, mirrors, and the audit log.
//!
//! `cargo bench --bench server -- [--rules N] [--store postgres://...] [--json]`

#[path = "support/load.rs"]
mod load;
mod support;

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use espoon::internal::measure::query;
use espoon::{Admin, Client, Key, Pdp, Store};
use support::ward::{self, Layout};
use support::{Result, median, memory_kib, option, time};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// How long the server is given to return the memory that it has freed.
const GIVING_BACK: Duration = Duration::from_secs(3);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let n: usize = option("rules")?.unwrap_or(1000).max(1);
    if let Some(home) = option::<PathBuf>("in-process")? {
        return in_process(&home, n).await;
    }
    let home = Home(tempfile::tempdir()?, option("store")?);
    home.command("init")
        .stdout(Stdio::null())
        .status()?
        .success()
        .then_some(())
        .ok_or("init failed")?;
    let mut figures = vec![("rules", n as f64)];

    let server = home.serve()?;
    let (empty, admin) = (server.resident_kib()?, Admin::new(server.pdp()?, home.key("admin")?));
    figures.push((
        "deploy_s",
        time(admin.deploy(&ward::policies(0..n, n, Layout::Roots)?)).await? / 1e6,
    ));
    let mut additions = Vec::new();
    for i in n..n + 21 {
        additions.push(time(admin.deploy(&ward::policies(i..i + 1, n, Layout::Roots)?)).await?);
    }
    tokio::time::sleep(GIVING_BACK).await;
    figures.extend([
        ("add_one_ms", median(additions) / 1e3),
        ("kib_a_policy_after_deploying", (server.resident_kib()? - empty) / n as f64),
    ]);
    drop(server);
    if home.1.is_none() {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--rules", &n.to_string(), "--in-process"]).arg(home.0.path());
        let kib = String::from_utf8(command.stderr(Stdio::inherit()).output()?.stdout)?;
        figures.push(("kib_a_policy_in_process", kib.trim().parse()?));
    }

    let start = Instant::now();
    let server = home.serve()?;
    figures.push(("open_ms", start.elapsed().as_secs_f64() * 1e3));
    let (client, requests) = (Client::new(server.pdp()?, home.key("app")?), ward::requests(n));
    ward::pass(&client, &requests).await?;
    tokio::time::sleep(GIVING_BACK).await;
    figures.extend([
        ("kib_a_policy", (server.resident_kib()? - empty) / n as f64),
        ("client_round_trip_us", ward::pass(&client, &requests).await?),
    ]);

    let (decisions, liveness) = (
        home.exchanges(&client, &requests).await?,
        [(b"GET /livez HTTP/1.1\r\nhost: bench\r\n\r\n".into(), b"live".into())],
    );
    let mut rounds = Vec::new();
    for _ in 0..11 {
        rounds.push((
            load::run(server.address, &liveness, 50_000).await?,
            load::run(server.address, &decisions, 50_000).await?,
        ));
    }
    let of =
        |figure: fn(&(load::Load, load::Load)) -> f64| median(rounds.iter().map(figure).collect());
    figures.extend([
        ("liveness_per_s", of(|round| round.0.per_second)),
        ("decisions_per_s", of(|round| round.1.per_second)),
        ("percent_of_liveness", of(|round| 100.0 * round.1.per_second / round.0.per_second)),
        ("p50_us", of(|round| round.1.p50_us)),
        ("p99_us", of(|round| round.1.p99_us)),
        ("mib_before_soak", server.resident_kib()? / 1024.0),
    ]);
    load::run(server.address, &decisions, 1_000_000).await?;
    figures.push(("mib_after_soak", server.resident_kib()? / 1024.0));

    for (part, name) in
        ["mib_after_100k_new_terms", "mib_after_200k_new_terms", "mib_after_300k_new_terms"]
            .into_iter()
            .enumerate()
    {
        for batch in part * 1000..(part + 1) * 1000 {
            client
                .decide_batch(&Vec::from_iter(
                    (0..100).map(|i| ward::cold_request(n, batch * 100 + i)),
                ))
                .await?;
        }
        figures.push((name, server.resident_kib()? / 1024.0));
    }
    let before = server.cache_misses().await?;
    ward::pass(&client, &requests).await?;
    figures.push(("hot_terms_pushed_out", server.cache_misses().await? - before));

    figures.extend(mirrors(&home, &server, n).await?);

    Admin::new(server.pdp()?, home.key("admin")?).set_audit(true).await?;
    figures.push(("audited_round_trip_us", ward::pass(&client, &requests).await?));
    let audited =
        load::run(server.address, &home.exchanges(&client, &requests).await?, 20_000).await?;
    figures.push(("audited_per_s", audited.per_second));
    support::report(&figures);
    Ok(())
}

/// Run as a process of its own, which has deployed nothing. Prints the KiB for each policy that it
/// takes to open the store and decide on it, with the system's allocator.
async fn in_process(home: &Path, n: usize) -> Result {
    let (requests, resident) = (ward::requests(n), || memory_kib(std::process::id(), "VmRSS"));
    let empty = resident()?;
    let pdp = Pdp::open(Store::sqlite(home.join("provider/store.db"))).await?;
    let client = Client::new(pdp, Key::load(home.join("keys/app.key"))?);
    ward::pass(&client, &requests).await?;
    println!("{}", (resident()? - empty) / n as f64);
    Ok(())
}

/// A mirror's first sync, how soon a deployment holds on it, and what a hundred idle ones cost the server.
async fn mirrors(home: &Home, server: &Server, n: usize) -> Result<Vec<(&'static str, f64)>> {
    const IDLE: Duration = Duration::from_secs(5);

    let issued = home.command("key issue mirror --role mirror").stdout(Stdio::null()).status()?;
    let (key, url) = (
        issued.success().then(|| home.key("mirror")).ok_or("no key")??,
        format!("http://{}", server.address),
    );
    let start = Instant::now();
    let mirror = Client::mirror(&*url, key.clone()).await?;
    let first_sync = start.elapsed().as_secs_f64();
    let warm = ward::pass(&mirror, &ward::requests(n))
        .await
        .and(ward::pass(&mirror, &ward::requests(n)).await)?;

    let (admin, mut delay) = (Admin::new(server.pdp()?, home.key("admin")?), 0.0f64);
    for i in n + 21..n + 31 {
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..200))).await;
        let revision = admin.deploy(&ward::policies(i..i + 1, n, Layout::Roots)?).await?.revision;
        let start = Instant::now();
        while mirror.decide(&espoon::Request::default()).await?.revision() < revision {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        delay = delay.max(start.elapsed().as_secs_f64() * 1e3);
    }
    let mut figures = vec![
        ("mirror_first_sync_s", first_sync),
        ("mirror_warm_us", warm),
        ("mirror_worst_delay_ms", delay),
    ];

    // A hundred copies of a large store would not fit in memory.
    if n > 1000 {
        return Ok(figures);
    }
    let mut idle = vec![mirror];
    while idle.len() < 100 {
        idle.push(Client::mirror(&*url, key.clone()).await?);
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    let before = server.processor_seconds()?;
    tokio::time::sleep(IDLE).await;
    let load = 100.0 * (server.processor_seconds()? - before) / IDLE.as_secs_f64();
    figures.push(("100_idle_mirrors_percent_of_a_core", load));
    Ok(figures)
}

/// A folder for keys and the store, and another store if one was asked for.
struct Home(tempfile::TempDir, Option<String>);

impl Home {
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_espoon"));
        command
            .args(line.split(' '))
            .arg("--home")
            .arg(self.0.path())
            .args(self.1.iter().flat_map(|url| ["--store", url]));
        command
    }

    fn key(&self, name: &str) -> Result<Key> {
        Ok(Key::load(self.0.path().join(format!("keys/{name}.key")))?)
    }

    /// Only the rate of new terms is raised from its default, for the stream of them.
    fn serve(&self) -> Result<Server> {
        let mut child = self
            .command("serve --listen 127.0.0.1:0 --max-new-terms 1000000")
            .env("RUST_LOG", "warn")
            .stdout(Stdio::piped())
            .spawn()?;
        let line = BufReader::new(child.stdout.take().ok_or("no output")?)
            .lines()
            .next()
            .ok_or("the server did not start")??;
        Ok(Server { address: line.rsplit('/').next().unwrap_or_default().parse()?, child })
    }

    /// The bytes that `client` would send for each request, and how the verdict must begin.
    async fn exchanges(
        &self,
        client: &Client,
        requests: &[(espoon::Request, bool)],
    ) -> Result<Vec<load::Exchange>> {
        let key: serde_json::Value =
            serde_json::from_slice(&std::fs::read(self.0.path().join("keys/app.key"))?)?;
        let bearer =
            ["id", "credential"].map(|field| key[field].as_str().unwrap_or_default()).join(".");
        let mut exchanges = Vec::new();
        for (request, permitted) in requests {
            let body = query(client, request).await?;
            let head = format!(
                "POST /v1/decide HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {bearer}\r\ncontent-length: {}\r\n\r\n",
                body.len()
            );
            let verdict: &[u8] = if *permitted { b"ESPN\0\x01\0\0" } else { b"ESPN\0\x01\x01" };
            exchanges.push(([head.as_bytes(), &body].concat(), verdict.into()));
        }
        Ok(exchanges)
    }
}

struct Server {
    child: Child,
    address: SocketAddr,
}

impl Server {
    fn pdp(&self) -> Result<Pdp> {
        Ok(Pdp::remote(format!("http://{}", self.address))?)
    }

    fn resident_kib(&self) -> Result<f64> {
        memory_kib(self.child.id(), "VmRSS")
    }

    /// Its time in the kernel and outside, which Linux counts in hundredths.
    fn processor_seconds(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        Ok(status
            .split(' ')
            .skip(13)
            .take(2)
            .map(str::parse::<f64>)
            .sum::<std::result::Result<f64, _>>()?
            / 100.0)
    }

    async fn cache_misses(&self) -> Result<f64> {
        let (mut stream, mut text) =
            (tokio::net::TcpStream::connect(self.address).await?, String::new());
        stream
            .write_all(b"GET /metrics HTTP/1.1\r\nhost: bench\r\nconnection: close\r\n\r\n")
            .await?;
        stream.read_to_string(&mut text).await?;
        Ok(text
            .lines()
            .find_map(|line| line.strip_prefix("espoon_token_cache_misses_total "))
            .ok_or("no such metric")?
            .parse()?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
