#!/usr/bin/env python3
"""Runs every benchmark, and rewrites the tables and plots of docs/performance.md.

It takes about half an hour, and needs matplotlib. Each run's output is kept in
target/bench-report/, so an interrupted report goes on; delete that folder to measure afresh.
"""

import json
import pathlib
import re
import subprocess

import matplotlib.pyplot as plt

ROOT = pathlib.Path(__file__).resolve().parent.parent
SIZES = [10, 1000, 100_000]
Figures = dict[str, float]


def run(command: str) -> str:
    kept = ROOT / "target/bench-report" / re.sub(r"\W+", "-", command)
    if not kept.exists():
        print(command, flush=True)
        output = subprocess.run(command.split(), cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True)
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(output.stdout)
    return kept.read_text().strip()


def figures(command: str) -> Figures:
    return json.loads(run(f"{command} --json").splitlines()[-1])


def bench(arguments: str) -> Figures:
    name, _, options = arguments.partition(" ")
    return figures(f"cargo bench -q --bench {name} -- {options}")


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == 0 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def table(columns: dict[str, Figures], rows: dict[str, str]) -> str:
    lines = ["| | " + " | ".join(columns) + " |", "|---|" + "--:|" * len(columns)]
    for label, key in rows.items():
        cells = (number(column[key]) if key in column else "" for column in columns.values())
        lines.append(f"| {label} | " + " | ".join(cells) + " |")
    return "\n".join(lines)


def plot(name: str, sizes: list[int], lines: dict[str, list[float]], unit: str) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": name})
    figure, axes = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
    for label, values in lines.items():
        axes.loglog(sizes, values, marker="o", label=label)
    axes.set(xlabel="policies", ylabel=unit)
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(ROOT / f"docs/{name}.svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))


def peers() -> str:
    command = "cargo run -q --release --manifest-path benches/peers/Cargo.toml -- --rules"
    runs = {f"{size:,} policies": figures(f"{command} {size}") for size in SIZES}
    engines = {
        "espoon, encrypted": "espoon_us",
        "regorus, rules as data keyed by record": "regorus_us",
        "casbin": "casbin_us",
        "cedar-policy, whole policy set": "cedar_whole_set_us",
        "cedar-policy, handed the one policy": "cedar_one_policy_us",
    }
    lines = {label: [column[key] for column in runs.values()] for label, key in engines.items()}
    plot("peers", SIZES, lines, "µs for a warm decision")
    return table(runs, engines)


def ward() -> str:
    runs = {f"{size:,}": bench(f"ward --rules {size}") for size in [10, 100, 1000, 100_000]}
    for label, layout in [("one Policy", "policy"), ("one PolicySet", "set")]:
        for size in SIZES[1:]:
            runs[f"{size:,} in {label}"] = bench(f"ward --rules {size} --layout {layout}")
    for size in SIZES[1:]:
        runs[f"{size:,}, the last 1,000 one at a time"] = bench(f"ward --rules {size} --deployments 1000")
    for column in runs.values():
        column["cold_ratio"] = column["cold_us"] / column["primitives_us"]
        column["add_one_ms"] = column["add_one_us"] / 1000
    return table(runs, {
        "warm decision, µs": "warm_us",
        "cold decision, µs": "cold_us",
        "primitives, µs": "primitives_us",
        "cold ÷ primitives": "cold_ratio",
        "first pass after start, µs": "first_pass_us",
        "two threads ÷ one": "two_threads_speedup",
        "deploying all, s": "deploy_s",
        "that ÷ its group operations": "deploy_over_group_operations",
        "adding one policy, ms": "add_one_ms",
        "while deploying: p99.9, µs": "deploying_p999_us",
        "while deploying: worst, µs": "deploying_max_us",
    })


def layer() -> str:
    found = bench("layer")
    loads = {"One connection": "one_connection_", "16 connections": "16_connections_", "Saturated": "saturated_"}
    runs = {label: {key.removeprefix(start): value for key, value in found.items()} for label, start in loads.items()}
    return table(runs, {
        "bare, requests a second": "bare_per_s",
        "guarded, requests a second": "guarded_per_s",
        "guarded, % of bare": "percent",
        "layer with no decision, % of bare": "floor_percent",
    })


def server() -> str:
    return table({f"{size:,} policies": bench(f"server --rules {size}") for size in [1000, 10_000, 100_000]}, {
        "deploying all through it, s": "deploy_s",
        "adding one policy, ms": "add_one_ms",
        "start until listening, ms": "open_ms",
        "KiB a policy, after a start": "kib_a_policy",
        "KiB a policy, right after that deployment": "kib_a_policy_after_deploying",
        "`/livez`, requests a second": "liveness_per_s",
        "decisions a second": "decisions_per_s",
        "decisions, % of `/livez`": "percent_of_liveness",
        "p50 under that load, µs": "p50_us",
        "p99 under that load, µs": "p99_us",
        "one decision through `Client`, µs": "client_round_trip_us",
        "MiB before a million decisions": "mib_before_soak",
        "MiB after them": "mib_after_soak",
        "MiB after 100,000 new terms": "mib_after_100k_new_terms",
        "MiB after 300,000": "mib_after_300k_new_terms",
        "hot terms that those pushed out": "hot_terms_pushed_out",
        "audit log on: decisions a second": "audited_per_s",
        "audit log on: one decision, µs": "audited_round_trip_us",
    })


def paper() -> dict[str, str]:
    steps, conditions, search = run("cargo bench -q --bench paper").split("\n\n")
    heading, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in search.splitlines())
    lines = {label: [float(row[i]) for row in rows] for i, label in enumerate(heading) if i > 0}
    plot("search", [int(row[0]) for row in rows], lines, "ms to find one tuple")
    return {"steps": steps, "conditions": conditions, "search": search}


def main() -> None:
    tables = {"layer": layer(), "peers": peers(), "ward": ward(), "server": server(), **paper()}
    tables["scaling"] = run("cargo bench -q --bench scaling")
    page = ROOT / "docs/performance.md"
    text = page.read_text()
    for name, content in tables.items():
        text = re.sub(rf"(<!-- {name} -->\n)(\|.*\n)*", lambda found: f"{found[1]}{content}\n", text)
    page.write_text(text)


if __name__ == "__main__":
    main()
