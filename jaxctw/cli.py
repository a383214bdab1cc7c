"""The `jaxctw` command."""

import argparse
import contextlib
import functools
import gc
import importlib.util
import json
import math
import os
import re
import sys
import traceback
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxctw
from jaxctw import sources
from jaxctw.base.checks import positive_number
from jaxctw.decisions.combining import mean_of
from jaxctw.estimate.display import text_table
from jaxctw.runtime import disk_cache
from jaxctw.steps.method import known_methods

# Each with the paper's parameter value, and a depth that suffices.
_BUILT_IN: dict[str, tuple[Any, Any, int]] = {
    "symmetric_chain": (sources.symmetric_chain, 1.0, 1),
    "four_state_chain": (sources.four_state_chain, [1.0, -1.0, 1.0], 1),
    "parity_chain": (sources.parity_chain, -1.7, 8),
    "pattern_chain": (sources.pattern_chain, np.log([1, 3 / 7, 17 / 3, 3 / 17]).tolist(), 5),
    "hidden_markov": (sources.hidden_markov, 0.0, 10),
}


def run() -> int:
    """Run `main` in a process of its own. Collecting garbage among the imports costs it a tenth."""
    gc.freeze()
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0, or 1 if the result is NaN, or 2 for bad input."""
    # The space keeps argparse from reading -1e-4, -1,2 or -inf as an option.
    words = [re.sub(r"^(?=-([\d.]|inf))", " ", w) for w in (sys.argv[1:] if argv is None else argv)]
    args = _parser().parse_args(words)
    try:
        if args.replications is not None:
            _use_every_core()
        with contextlib.nullcontext() if args.no_cache else disk_cache.keeping_programs():
            with contextlib.redirect_stdout(sys.stderr):  # a simulator's prints would spoil --json
                estimate, exact = _estimate(args)
            table = _standard_errors(estimate, args.standard_errors)
            report = (_as_json if args.json else _as_text)(estimate, exact, table)
    except (ValueError, TypeError, OSError, LookupError, AttributeError) as error:
        notes = [x for x in getattr(error, "__notes__", ()) if "JAX_TRACEBACK_FILTERING" not in x]
        if isinstance(error, LookupError | AttributeError) and not notes:
            raise  # not from a simulator's use of theta, so the traceback is needed
        cause = f"no key {error}." if isinstance(error, KeyError) else error
        print("jaxctw: error:", cause, *notes, file=sys.stderr)
        return 2
    encoding = sys.stdout.encoding or "utf-8"  # a result must not be lost to the locale
    print(report.encode(encoding, "backslashreplace").decode(encoding))
    return int(np.isnan(estimate.matrix).any())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxctw", description="Fisher information from samples.")
    parser.add_argument("--version", action="version", version=jaxctw.__version__)
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "estimate",
        help="estimate a simulator's Fisher information",
        description="Estimate a simulator's Fisher information, per time step or per run.",
        epilog="example: jaxctw estimate four_state_chain --theta 1 -1 1 --budget 2e6",
    )
    add = command.add_argument
    vector: dict[str, Any] = {"nargs": "+", "metavar": "X"}
    add(
        "source",
        help=f"{', '.join(_BUILT_IN)}; or your own, as module:function or file.py:function",
    )
    add(
        "--theta",
        **vector,
        help="numbers, or JSON such as a dict (built-in sources have a default)",
    )
    add("--alphabet-size", type=int, help="the output is this many symbols (default: automatic)")
    add("--depth", type=int, help="the longest context (default: automatic)")
    add("--budget", type=float, help="time steps in all (default: 1e6; with --precision, 1e8)")
    add(
        "--runs", type=float, help="the function is one experiment, fn(key, theta); run it so often"
    )
    add("--missing", type=float, help="the value of an unobserved reading, such as nan")
    add("--precision", type=float, help="simulate until the intervals are this tight, as 0.02")
    add("--method", choices=known_methods(), help="the estimator (default: automatic)")
    add("--step", **vector, help="one step, or one per parameter (default: automatic)")
    add("--lower", **vector, help="lower bounds on theta")
    add("--upper", **vector, help="upper bounds on theta")
    add("--path-length", type=float, help="length of each simulator call (default: automatic)")
    add("--burn-in", type=float, help="steps dropped from each path's start (default: automatic)")
    add("--host", action="store_true", help="the function is fn(rng, theta, length), outside JAX")
    add(
        "--dtype",
        choices=("float", "int", "bool", "complex"),
        help="with --host: the kind of value that it returns",
    )
    add("--channels", type=int, help="with --host: for paths of shape (length, channels)")
    add("--seed", type=int, default=0, help="of the random key (default: 0)")
    add("--replications", type=float, help="repeat the estimate, and summarize the runs")
    add(
        "--checkpoint",
        metavar="FOLDER",
        help="save and resume replications, or an experiment's runs",
    )
    add("--standard-errors", type=float, metavar="N", help="report what N runs or steps can tell")
    add("--same-study", action="store_true", help="resume although the simulator looks different")
    add("--json", action="store_true", help="print JSON")
    add("--no-cache", action="store_true", help="keep no compiled programs in your cache folder")
    return parser


def _use_every_core() -> None:
    """Give JAX a CPU device for each core, unless the user has chosen their number.

    An accelerator stays the default backend.
    """
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not chosen:
        with contextlib.suppress(RuntimeError):  # JAX is already running
            jax.config.update("jax_num_cpu_devices", cores or 1)


def _estimate(args: argparse.Namespace) -> tuple[jaxctw.Estimate, np.ndarray | None]:
    """Run what the arguments ask for. Also return the exact matrix, if the source knows it."""
    if args.checkpoint is not None and args.replications is None and args.runs is None:
        raise ValueError("--checkpoint stores replications, or runs. Add --replications or --runs.")
    if args.standard_errors is not None:
        positive_number(args.standard_errors, "--standard-errors")
    if not args.host and (args.dtype or args.channels is not None):
        raise ValueError("--dtype and --channels describe a simulator outside JAX. Add --host.")
    if not -(2**31) <= args.seed < 2**32:
        raise ValueError(f"--seed {args.seed} would repeat another. Use 0 to {2**32 - 1}.")
    if args.precision is not None and args.replications is not None:
        raise ValueError(
            "--precision sizes one estimate. Run it alone, then give --replications its --budget."
        )
    source, theta, depth = _source(args.source)
    theta = theta if args.theta is None else _numbers(args.theta, "--theta")
    if theta is None:
        raise ValueError("Your own simulator needs --theta.")
    simulate = source
    if args.host:
        simulate = jaxctw.host_simulator(source, dtype=args.dtype, channels=args.channels)
    key, single = jax.random.key(args.seed), args.replications is None
    if args.runs is not None:
        run = _experiment(args, simulate, theta)
    else:
        settings = _settings(args, depth)
        settings = settings if single else jaxctw.suggest_settings(simulate, theta, key, **settings)
        run = functools.partial(jaxctw.fisher_information, simulate, theta, **settings)
    if single:
        estimate = run(key, precision=args.precision, progress=sys.stderr.isatty())
    else:
        estimate = jaxctw.replicate(
            run,
            key,
            args.replications,
            checkpoint=args.checkpoint,
            progress=sys.stderr.isatty(),
            same_study=args.same_study,
        )
    with contextlib.suppress(AttributeError, ValueError):  # not every simulator knows its answer
        return estimate, np.asarray(source.fisher_information(theta))
    return estimate, None


def _experiment(args: argparse.Namespace, simulate: Any, theta: Any) -> Any:
    """Bind all of `experiment_information` but its key. Host code has --path-length steps."""
    of_rates = ["alphabet_size", "depth", "budget", "method", "step", "burn_in"]
    for name in [*of_rates, *["path_length"] * (not args.host)]:
        if getattr(args, name) is not None:
            raise ValueError(
                f"--{name.replace('_', '-')} is for a rate. With --runs, leave it out."
            )
    if args.host and args.path_length is None:
        raise ValueError("With --host and --runs, give the steps of one run as --path-length.")

    bounds = _numbers(args.lower, "--lower"), _numbers(args.upper, "--upper")
    options = {"runs": args.runs, "bounds": bounds, "missing": args.missing}
    options["steps"] = args.path_length
    options["checkpoint"] = args.checkpoint if args.replications is None else None
    return functools.partial(jaxctw.experiment_information, simulate, theta, **options)


def _settings(args: argparse.Namespace, usual_depth: int | None) -> dict[str, Any]:
    """The arguments of `fisher_information` that the user gave. It chooses the rest."""
    step, method = _numbers(args.step, "--step"), None
    if args.method is not None or step is not None:
        method = known_methods()[args.method or "score"](step=step)
    needs_depth = args.depth is None and (method is None or method._counts_contexts)
    settings = {
        "method": method,
        "missing": args.missing,
        "depth": usual_depth if needs_depth else args.depth,
        "bounds": (_numbers(args.lower, "--lower"), _numbers(args.upper, "--upper")),
        **{x: getattr(args, x) for x in ("alphabet_size", "budget", "path_length", "burn_in")},
    }
    return {name: value for name, value in settings.items() if value is not None}


def _source(name: str) -> tuple[Any, Any, int | None]:
    """The simulator, and its default theta and depth."""
    if (built_in := _BUILT_IN.get(name.replace("-", "_"))) is not None:
        return built_in[0](), *built_in[1:]
    module, _, function = name.rpartition(":")
    if not module:
        raise ValueError(
            f"Unknown source {name!r}. Use one of {list(_BUILT_IN)}, or module:function."
        )
    is_file = module.endswith(".py")
    sys.path.insert(0, os.path.dirname(os.path.abspath(module)) if is_file else os.getcwd())
    try:
        members = vars(_import_file(module) if is_file else importlib.import_module(module))
    except ImportError as error:
        raise ValueError(
            f"Cannot import {module!r}: {error}. Check its name and folder."
        ) from error
    except Exception as error:  # its syntax, its encoding, or anything that it does as it loads
        frames = [x for x in traceback.extract_tb(error.__traceback__) if x.name == "<module>"]
        place = f" at line {frames[-1].lineno} of {frames[-1].filename}" if frames else ""
        raise ValueError(
            f"Cannot load {module!r}: {type(error).__name__}{place}: {error}. It must be Python "
            "that runs, saved as UTF-8."
        ) from error
    if function not in members:
        raise ValueError(f"{module} has nothing named {function!r}. Check the function's name.")
    return members[function], None, None


def _import_file(path: str) -> Any:
    """Import a file as a real module, which Numba's cache and pickle can find again by name."""
    name = stem = os.path.basename(path).removesuffix(".py")
    known = sys.modules.get(stem)
    if "." in stem or (known and getattr(known, "__file__", None) != os.path.abspath(path)):
        name = "jaxctw_source_" + stem.replace(".", "_")  # a file random.py must not hide Python's
    spec: Any = importlib.util.spec_from_file_location(name, os.path.abspath(path))
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _numbers(words: Sequence[str] | None, flag: str) -> Any:
    """Parse JSON, or numbers separated by spaces or commas, of which one alone is a scalar."""
    if words is None:
        return None
    text = " ".join(words)
    try:
        if text.lstrip().startswith(("[", "{")):
            return json.loads(text)
        values = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(
            f"{flag} {text} is not numbers or JSON. Write, say, {flag} 1 -0.5."
        ) from None
    return values[0] if len(values) == 1 else values


def _standard_errors(estimate: jaxctw.Estimate, n: float | None) -> jaxctw.StandardErrors | None:
    if n is None or np.isnan(estimate.matrix).any():
        return None
    return jaxctw.standard_errors(mean_of(estimate) if estimate.status.ndim else estimate, n)


def _as_text(estimate: jaxctw.Estimate, exact: np.ndarray | None, table: Any) -> str:
    lines = [repr(estimate)]
    if estimate.status.ndim:
        lines.append(repr(jaxctw.summarize(estimate, exact)))
    if exact is not None:
        cells = [[f"{value:.5g}" for value in row] for row in exact]
        lines.append("Exact\n" + text_table(estimate.names, cells))
    return "\n\n".join(lines + [repr(table)] * (table is not None))


def _as_json(estimate: jaxctw.Estimate, exact: np.ndarray | None, table: Any) -> str:
    def strict(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    report = estimate.to_dict() | {"exact": None if exact is None else exact.tolist()}
    if estimate.status.ndim:
        report["summary"] = jaxctw.summarize(estimate, exact).to_dict()
    if table is not None:
        columns = {
            "n": table.n,
            "absolute": table.absolute,
            "relative": table.relative,
            "interval": table.interval(),
        }
        report["standard_errors"] = {name: np.asarray(x).tolist() for name, x in columns.items()}
    return json.dumps(jax.tree.map(strict, report))
