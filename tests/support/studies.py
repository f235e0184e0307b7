"""A made-up study with every kind of outcome, as a data frame."""

import numpy as np
import pandas as pd

INPUTS = ["age", "dose", "arm", "smoker"]


def study(rows=240, seed=0, sites=3):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": generator.normal(55, 12, rows).round(),
            "dose": generator.gamma(3, 1, rows).round(2),
            "arm": generator.choice(["high", "low", "mid"], rows),
            "smoker": generator.choice(["no", "yes"], rows),
            "site": [f"s{k}" for k in generator.integers(sites, size=rows)],
            "weight": generator.uniform(0.5, 2, rows).round(2),
            "years": generator.uniform(0.5, 4, rows).round(1),
        }
    )
    index = 0.03 * (frame.age - 55) + 0.3 * (frame.dose - 3) + 0.6 * (frame.smoker == "yes")
    index += -0.5 * (frame.arm == "low") + 0.3 * (frame.site == "s1")
    frame["amount"] = (10 + 2 * index + generator.normal(0, 1, rows)).round(3)
    frame["ill"] = np.where(index + generator.logistic(size=rows) > 0, "yes", "no")
    grades = np.outer(index, [0, 0.5, 1]) + generator.gumbel(size=(rows, 3))
    frame["grade"] = np.array(list("abc"))[grades.argmax(axis=1)]
    frame["visits"] = generator.poisson(frame.years * np.exp(0.5 * index))
    times, censored = generator.exponential(np.exp(-index)), generator.exponential(2, rows)
    frame["exact"], frame["died"] = np.minimum(times, censored), (times < censored).astype(int)
    frame["months"] = np.ceil(6 * frame.exact)
    return frame


def by_site(frame, *columns):
    return {name: own[[*INPUTS, *columns]] for name, own in frame.groupby("site")}


def write(folder, frame, *columns):
    for name, own in by_site(frame, *columns).items():
        own.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in sorted(set(frame.site))]
