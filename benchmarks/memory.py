"""The peak memory of a very large batch (Linux)."""

from benchmarks.batches import launch, ours_shooting, result


def run():
    (rate, share), memory = result(launch(ours_shooting, 100_000))
    return (
        f"100,000 shooting starts, keeping the cost and the success of each, peak at "
        f"**{memory:.2f} GB** for the whole process. They run at {rate:,.0f} a second, and "
        f"{share:.2%} reach the optimum."
    )
