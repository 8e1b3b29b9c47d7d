"""`jaxdpm tune` tunes a config's method on its problems."""

import json
from pathlib import Path

import numpy as np

import jaxdpm as jd
from jaxdpm._app import output
from jaxdpm._app.configs.job import jobs_by_seed
from jaxdpm._app.configs.schema import read_config
from jaxdpm._app.output import say
from jaxdpm._drivers.references import find_references
from jaxdpm._solver.stepping import rounds_per_step


def tune(path: Path, out: Path | None) -> None:
    config, _ = read_config(path)
    jobs = jobs_by_seed(config, path)
    if jobs[0].options["channel"] or config.is_sweep or config.compare:
        raise ValueError("tuning takes one [method] over exact links: no channel, sweep or compare")
    problems = [job.problem for job in jobs]
    start, x0 = jobs[0].builder.method(), jobs[0].options["x0"]
    shared = [x0] if np.ndim(x0) == 2 else x0
    exact = find_references(problems)
    tuned = jd.tune(problems, start, x0=x0, reference=exact, **config.tune.model_dump())
    steps = config.tune.rounds // rounds_per_step(problems[0], start)
    for name, method in (("as given", start), ("tuned", tuned)):
        errors = jd.solve_batch(
            problems, method, x0=shared, tol=0, max_steps=steps, reference=exact
        ).error
        mean = np.exp(np.mean(np.log(np.asarray(errors) + 1e-300)))
        say(f"Error after {config.tune.rounds} rounds on the tuning problems, {name}: {mean:.4g}")
    values = {"kind": tuned.name} | (config.method.model_extra or {})
    values |= {name: np.asarray(getattr(tuned, name)).tolist() for name in tuned.numeric_fields()}
    section = "\n".join(["[method]", *(f"{k} = {json.dumps(v)}" for k, v in values.items()), ""])
    say(section)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        output.write_text(out / "tuned.toml", section)
        say(f"Wrote {out / 'tuned.toml'}")
