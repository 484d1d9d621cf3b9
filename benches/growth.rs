//! What grows with the number of tenants. A small site and a large one take turns, so that a noisy
//! neighbour weighs on both alike.
//!
//! `cargo bench --bench growth -- [--ranges prefixes|bits|derived] [--json]`

mod support;

use espoon::{DeployOptions, Group, Store};
use support::tenants::{self, Batch, Case};
use support::{Result, Site, median};

const SIZES: [usize; 2] = [100, 10_000];
const TURNS: usize = 31;
const NAMES: [&str; 4] = ["remote_client_us", "add_one_us", "next_decision_us", "both_us"];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let options = tenants::deploy_options()?;
    let mut sites = Vec::new();
    for count in SIZES {
        let (site, mut cases) =
            (Site::new(Store::memory(), Group::default()).await?, tenants::cases(count));
        site.admin.deploy_with(&tenants::policies(0..count)?, options.clone()).await?;
        tenants::warm_up(&site.client, &mut cases, count).await?;
        tenants::warm_up_trapdoors(&site.client, &mut cases, count).await?;
        sites.push((site, cases, count));
    }
    let mut turns = Vec::new();
    for i in 0..TURNS {
        let mut both = Vec::new();
        for (site, cases, count) in &mut sites {
            both.push(turn(site, cases, *count + i, &options).await?);
        }
        turns.push(both);
    }

    let mut figures = Vec::new();
    for (i, name) in NAMES.into_iter().enumerate() {
        let of = |figure: fn(f64, f64) -> f64| {
            median(turns.iter().map(|both| figure(both[0][i], both[1][i])).collect())
        };
        figures.extend([
            (format!("small_{name}"), of(|small, _| small)),
            (format!("large_{name}"), of(|_, large| large)),
            (format!("ratio_{name}"), of(|small, large| large / small)),
        ]);
    }
    support::report(&figures);
    Ok(())
}

/// The times of [`NAMES`], with tenant `new` as the one that is added.
async fn turn(
    site: &Site,
    cases: &mut impl Iterator<Item = Case>,
    new: usize,
    options: &DeployOptions,
) -> Result<[f64; 4]> {
    let client = Batch::of(cases.take(200))?.make_trapdoors(&site.client).await?;
    let (added, followed) = tenants::add_one(site, cases, new, options).await?;
    Ok([client, added, followed, added + followed])
}
