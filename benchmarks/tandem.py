"""python -m benchmarks.tandem: the error of `Tandem`'s approximation, against long simulations."""

import time

import numpy as np

import qbdlib as qbd

SEEDS = range(100, 136)  # the method's constants were chosen on other tandems, those of the seeds 0 to 35
RUNS, CUSTOMERS = 3, 3_000_000


def arrivals(number: int) -> qbd.MAP | qbd.PH:
    """All have rate 1."""
    return [
        qbd.poisson(1),
        qbd.erlang(4, 4),
        qbd.fit_moments([1, 5]),
        qbd.mmpp([[-1, 1], [2, -2]], [4 / 3, 1 / 3]),
        qbd.mmpp([[-0.05, 0.05], [0.05, -0.05]], [1.5, 0.5]),
        qbd.fit_moments([1, 2], autocorrelation=-0.2),
    ][number % 6]


def random_tandem(number: int) -> qbd.Tandem:
    """Of 3 to 10 stations, each with 1 to 3 servers, a load of 0.5 to 0.9, and an scv of 1/4 to 5."""
    rng = np.random.default_rng(number)
    shapes = [
        qbd.erlang(4, 4),
        qbd.erlang(2, 2),
        qbd.exponential(1),
        qbd.fit_moments([1, 3]),
        qbd.fit_moments([1, 6]),
    ]
    stations = 3 + number % 8
    servers = rng.choice([1, 1, 1, 2, 3], stations)
    means = rng.uniform(0.5, 0.9, stations) * servers
    return qbd.Tandem(arrivals(number), [shapes[rng.integers(5)] * mean for mean in means], servers)


def errors(tandem: qbd.Tandem) -> tuple[np.ndarray, float, float]:
    """For each approximate station: the errors in the mean number and the mean wait, and the former's noise.

    Then the error in the mean end-to-end sojourn time, and the seconds that the solution took.
    """
    started = time.perf_counter()
    solution = tandem.solve()
    seconds = time.perf_counter() - started
    runs = [
        [one.waiting_time.mean() for one in tandem.simulate(CUSTOMERS, seed).stations] for seed in range(RUNS)
    ]
    waits, low, high = np.mean(runs, axis=0).T
    sojourns = waits + [
        service.mean() for service in tandem.services
    ]  # the number in the system, by Little's law
    misses = np.array([one.waiting_time.mean() for one in solution.stations]) - waits
    noise = (high - low) / 2 / np.sqrt(RUNS)
    rows = np.column_stack([misses / sojourns, misses / waits, noise / sojourns])
    return rows[[not one.exact for one in solution.stations]], misses.sum() / sojourns.sum(), seconds


def main() -> None:
    found = []
    for seed in SEEDS:
        found.append(errors(random_tandem(seed)))
        print(f"tandem {seed}: {np.round(100 * found[-1][0][:, 0], 1)} %, {found[-1][2]:.1f} s", flush=True)
    stations, wholes, seconds = zip(*found, strict=True)
    in_system, waits, noise = np.vstack(stations).T
    print(
        f"\n{len(found)} tandems, {len(in_system)} approximate stations. The simulations' 95% intervals reach"
    )
    print(f"{np.median(noise):.1%} to either side in the median, and at most {noise.max():.1%}.")
    print(f"A tandem takes {np.median(seconds):.1f} s in the median, and at most {max(seconds):.0f} s.\n")
    print("| relative error in the mean | median | 90th percentile | worst |\n|---|--:|--:|--:|")
    named = {
        "number at a station": in_system,
        "waiting time at a station": waits,
        "end-to-end sojourn time": wholes,
    }
    for name, values in named.items():
        print(
            f"| {name} |" + "".join(f" {size:.1%} |" for size in np.quantile(np.abs(values), [0.5, 0.9, 1]))
        )


if __name__ == "__main__":
    main()
