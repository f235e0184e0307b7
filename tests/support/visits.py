"""A made-up study of people with several visits each, at sites that differ."""

import numpy as np
import pandas as pd


def visits(people=60, sites=4, seed=0, spread=0.8):
    """The rows are shuffled, and the ids are text."""
    draw = np.random.default_rng(seed)
    person = draw.permutation(np.repeat(np.arange(people), draw.integers(2, 7, people)))
    rows, site = len(person), person % sites
    frame = pd.DataFrame(
        {
            "person": [f"id-{k:03}" for k in person],
            "centre": [f"c{k}" for k in site],
            "dose": draw.gamma(3, 1, rows).round(2),
            "age": draw.normal(55, 10, people).round()[person],
            "arm": draw.choice(["a", "b", "c"], rows),
            "w": draw.uniform(0.5, 2, rows).round(2),
        }
    )
    index = (0.3 + 0.1 * site) * (frame.dose - 3) + 0.03 * (frame.age - 55)
    index += 0.5 * (frame.arm == "b") + spread * draw.normal(size=people)[person]
    frame["amount"] = (10 + 2 * index + draw.normal(size=rows)).round(3)
    frame["ill"] = 1 * (index + draw.logistic(size=rows) > 0)
    frame["count"] = draw.poisson(frame.w * np.exp(0.7 * index))
    frame["grade"] = np.digitize(index + draw.logistic(size=rows), [-1, 1])
    frame["time"] = np.minimum(np.ceil(10 * draw.exponential(np.exp(-index))), 40)
    frame["died"] = draw.binomial(1, 0.8, rows)
    frame["entry"] = np.floor(frame.time * draw.uniform(0, 0.5, rows))
    return frame
