"""Writes the made-up tables beside this file: a depot, six shops and two years' sales."""

import csv
from datetime import date, timedelta
from pathlib import Path

import numpy as np

SHOPS = {"harbour": 1.6, "station": 1.3, "market": 1.0, "campus": 0.9, "airport": 0.7, "park": 0.5}
WEEKS = 104


def write(name: str, header: str, rows: list[list[object]]) -> None:
    with Path(__file__).with_name(name).open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])


def main() -> None:
    rng, week = np.random.default_rng(0), np.arange(WEEKS)
    rates = {
        "espresso": 40 * np.exp(rng.normal(0, 0.04, WEEKS).cumsum()),  # It drifts.
        "filter": 20 * np.where(rng.random(WEEKS) < 0.1, 3, 1),  # All shops promote it at once.
        "cold brew": 15 * (1 + 0.7 * np.sin(2 * np.pi * (week - 13) / 52)),
        "decaf": 12.0 * (week >= 30),  # It starts late.
        "grinder": np.full(WEEKS, 0.25),
    }
    sold = {
        (shop, product): rng.poisson(size * rate * rng.gamma(25, 1 / 25, WEEKS))
        for shop, size in SHOPS.items()
        for product, rate in rates.items()
    }
    mondays = [date(2024, 1, 1) + timedelta(weeks=k) for k in range(WEEKS + 2)]
    sales = [
        [mondays[k], *pair, units[k]] for k in week for pair, units in sold.items() if units[k]
    ]
    write("sales.csv", "week,site,product,units", sales)

    links = [["roaster", "depot", "", 3, 10, 24], ["roaster", "depot", "grinder", "", "", 1]]
    for shop in SHOPS:
        links += [["depot", shop, "", 1, 1, 6], ["depot", shop, "grinder", "", "", 1]]
    write("edges.csv", "source,target,product,lead_time,order_cost,pack", links)
    sites = [
        ["roaster", "", "", "", ""],
        ["depot", "", 0.02, "", ""],
        ["depot", "grinder", 0.2, "", ""],
    ]
    for shop in SHOPS:
        sites += [[shop, "", 0.06, 3, "lost"], [shop, "grinder", 0.5, 40, ""]]
    write("nodes.csv", "node,product,holding_cost,shortage_cost,unmet", sites)

    today: list[list[object]] = []
    for product, rate in rates.items():
        total = sum(SHOPS.values()) * rate[-4:].mean()
        today.append(["depot", product, round(2.5 * total), round(total), 2])
        for shop, size in SHOPS.items():
            today.append([shop, product, round(size * rate[-1] * rng.uniform(1, 4)), "", ""])
    write("today.csv", "site,product,stock,in_transit,due", today)
    latest = [
        [monday, shop, product, rng.poisson(SHOPS[shop] * rates[product][-1])]
        for monday in mondays[WEEKS:]
        for shop, product in sold
    ]
    write("latest.csv", "week,site,product,units", latest)


if __name__ == "__main__":
    main()
