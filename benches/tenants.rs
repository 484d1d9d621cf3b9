//! The tenants workload, in process and in memory. Every answer is checked.
//!
//! `cargo bench --bench tenants -- [--tenants T] [--ranges prefixes|bits|derived] [--json]`
//!
//! `--remote` adds the cost of deciding at a server on loopback and on a mirror of it, `--from-dir` the time to load a
//! folder, and `--fresh N` the memory after N more requests.

mod support;

use espoon::internal::measure;
use espoon::server::Server;
use espoon::{Client, DeployOptions, EspoonLayer, Group, Pdp, Store};
use support::tenants::{self, Batch, Case};
use support::{Result, Site, flag, median, memory_kib, micros, option, time};
use tokio::runtime::Builder;

const ROUNDS: usize = 31;

type Figures = Vec<(&'static str, f64)>;

fn main() -> Result {
    let count: usize = option("tenants")?.unwrap_or(1000).max(1);
    let runtime = Builder::new_current_thread().enable_all().build()?;
    support::report(&runtime.block_on(run(count, tenants::deploy_options()?))?);
    Ok(())
}

async fn run(count: usize, options: DeployOptions) -> Result<Figures> {
    let mut figures = vec![("tenants", count as f64)];
    if flag("from-dir") {
        figures.push(("from_dir_s", from_dir(count).await? / 1e6));
    }
    let site = Site::new(Store::memory(), Group::default()).await?;
    let deploy =
        time(site.admin.deploy_with(&tenants::policies(0..count)?, options.clone())).await?;
    let mut cases = tenants::cases(count);
    let (first, steady) = first_and_steady(&site.client, &mut cases, count).await?;
    let steps = measure::steps(Group::default(), 2000)?;
    figures.extend([
        ("deploy_s", deploy / 1e6),
        ("first_us", first),
        ("primitives_us", micros(steps.trapdoor + steps.token)),
        ("steady_us", steady),
    ]);

    if let Some(fresh) = option::<usize>("fresh")? {
        figures.push(("before_fresh_mib", memory_kib(std::process::id(), "VmRSS")? / 1024.0));
        for _ in 0..fresh / 1000 {
            Batch::of(cases.by_ref().take(1000))?.pass(&site.client).await?;
        }
        figures.push(("after_fresh_mib", memory_kib(std::process::id(), "VmRSS")? / 1024.0));
    }
    if flag("remote") {
        figures.extend(remote(&site, &mut cases, count).await?);
    }

    let (mut deployed, mut followed) = (Vec::new(), Vec::new());
    for t in count..count + 21 {
        let (deployment, decision) = tenants::add_one(&site, &mut cases, t, &options).await?;
        deployed.push(deployment);
        followed.push(decision);
    }
    figures.extend([("add_one_us", median(deployed)), ("next_decision_us", median(followed))]);
    Ok(figures)
}

/// The mean times of a client that has decided nothing yet.
async fn first_and_steady(
    client: &Client,
    cases: &mut impl Iterator<Item = Case>,
    count: usize,
) -> Result<(f64, f64)> {
    let first = Batch::of(cases.take(1000))?.pass(client).await?;
    tenants::warm_up(client, cases, count).await?;
    let mut steady = 0.0;
    for _ in 0..ROUNDS {
        steady += Batch::of(cases.take(5000))?.pass(client).await? / ROUNDS as f64;
    }
    Ok((first, steady))
}

async fn from_dir(count: usize) -> Result<f64> {
    let folder = tempfile::tempdir()?;
    for t in 0..count {
        std::fs::write(folder.path().join(format!("{t}.xml")), tenants::document(t, "")?)?;
    }
    time(EspoonLayer::from_dir(folder.path())).await
}

/// One client against a server with the default limits, which has a thread of its own.
async fn remote(
    site: &Site,
    cases: &mut impl Iterator<Item = Case>,
    count: usize,
) -> Result<Figures> {
    const REQUESTS: usize = 3000;

    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let (url, server) =
        (format!("http://{}", listener.local_addr()?), Server::new(site.authority.pdp()));
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let thread = std::thread::spawn(move || -> Result {
        Builder::new_current_thread().enable_all().build()?.block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            Ok(server.serve(listener, async { _ = stopped.await }).await?)
        })
    });
    let mirror = Client::mirror(&*url, site.key.clone()).await?;
    let (mirror_first, mirror_steady) = first_and_steady(&mirror, cases, count).await?;
    drop(mirror);
    let client = Client::new(Pdp::remote(url)?, site.key.clone());

    tenants::warm_up_trapdoors(&client, cases, count).await?;
    let made = measure::trapdoors_made(&client);
    let client_time = Batch::of(cases.take(REQUESTS))?.make_trapdoors(&client).await?;
    let new_terms = (measure::trapdoors_made(&client) - made) as f64 / REQUESTS as f64;

    Batch::of(cases.take(REQUESTS))?.pass(&client).await?;
    let round_trip = Batch::of(cases.take(REQUESTS))?.pass(&client).await?;
    // A refusal for too many new terms would fail this.
    let batches =
        (0..16).map(|_| Batch::of(cases.take(REQUESTS / 16))).collect::<Result<Vec<_>>>()?;
    let together =
        futures_util::future::try_join_all(batches.iter().map(|batch| batch.pass(&client)));
    let per_second = (REQUESTS / 16 * 16) as f64 / time(together).await? * 1e6;

    drop((client, stop));
    tokio::task::spawn_blocking(|| thread.join().map_err(|_| "the server panicked")?).await??;
    Ok(vec![
        ("mirror_first_us", mirror_first),
        ("mirror_steady_us", mirror_steady),
        ("remote_new_terms", new_terms),
        ("remote_client_us", client_time),
        ("remote_round_trip_us", round_trip),
        ("remote_16_at_once_per_s", per_second),
    ])
}
