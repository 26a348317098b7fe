"""Beam's options, and the choice of a runner that works offline."""

import argparse
import logging
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NoReturn

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DebugOptions,
    DirectOptions,
    PipelineOptions,
    SetupOptions,
    StandardOptions,
    WorkerOptions,
)
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.runner import PipelineResult

from slipmend.pipelines.job.toml_schema import suggestion
from slipmend.pipelines.runners import beam_internals, dask, flink
from slipmend.pipelines.runners.wheel import build_wheel
from slipmend.schemas.errors import InputError
from slipmend.transforms.common.context import Context
from slipmend.transforms.common.spill import shared_spill_file

_LOG = logging.getLogger("slipmend")
# Beam's own default downloads a program, so these names all mean one of the two runners that need nothing.
_IN_PROCESS = {"", "direct", "directrunner", "fnapirunner", "bundlebaseddirectrunner", "switchingdirectrunner"}


def beam_options(words: list[str], own_options: tuple[str, ...] = ()) -> PipelineOptions:
    """Beam ignores options that it does not know; here they are errors. `own_options` serve as suggestions."""
    if any("dask" in word.lower() for word in words):
        dask.load()
    if words:
        checker = _OptionChecker(add_help=False, allow_abbrev=False, conflict_handler="resolve")
        flink.add_options(checker)
        known = beam_internals.add_beam_options(checker)
        if unknown := checker.parse_known_args(words)[1]:
            word = unknown[0].split("=")[0]
            hint = suggestion(word, [*own_options, *known])
            raise InputError(f"unknown option `{word}`. {hint if hint.endswith('?') else 'See --help.'}")
    return PipelineOptions(words)


class _OptionChecker(argparse.ArgumentParser):
    def add_value_provider_argument(self, *names: str, **details: Any) -> None:
        self.add_argument(*names, **details)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See Beam's documentation of that option.")


def without_direct_workers(options: PipelineOptions, workers: int | None) -> tuple[PipelineOptions, int | None]:
    """Beam's own local workers gain nothing on stateful stages, so their number is taken as `--workers`."""
    direct = options.view_as(DirectOptions)
    if direct.direct_num_workers == 1 and direct.direct_running_mode == "in_memory":
        return options, workers
    given = options.get_all_options(drop_default=True) | {"direct_num_workers": 1, "direct_running_mode": "in_memory"}
    return PipelineOptions([], **given), workers or direct.direct_num_workers or None


@contextmanager
def spilling(context: Context, options: PipelineOptions) -> Iterator[Context]:
    """The context for one batch pipeline: with a shared spill file, if it runs within this process."""
    if is_in_process(options) and options.view_as(DirectOptions).direct_running_mode != "multi_processing":
        with shared_spill_file() as name:
            yield replace(context, spill_file=name)
    else:
        yield context


def check(options: PipelineOptions) -> None:
    """Finds an unknown runner or a missing option before anything is written. Dataflow's check may call Google."""
    if not is_in_process(options):
        _pipeline(options)
    if is_dask(options):
        dask.check(options)


def is_in_process(options: PipelineOptions) -> bool:
    return _runner_name(options) in _IN_PROCESS


def execute(build: Callable[[beam.Pipeline], object], options: PipelineOptions) -> PipelineResult:
    """Builds a pipeline, runs it to its end, and returns Beam's result."""
    tuning = beam_internals.lean_runner() if is_in_process(options) or is_dask(options) else nullcontext()
    with tuning, tempfile.TemporaryDirectory(prefix="slipmend-") as folder:
        options = _with_package(options, folder)
        pipeline = _pipeline(options)
        build(pipeline)
        try:
            return _run(pipeline, options)
        except Exception as error:
            _raise_if_the_users(error)
            if is_in_process(options):
                raise
            hint = "Check the runner's options and its log; --verbose shows more."
            raise InputError(
                f"{options.view_as(StandardOptions).runner} failed: {_last_line(error)}. {hint}"
            ) from error


def _run(pipeline: beam.Pipeline, options: PipelineOptions) -> PipelineResult:
    if is_in_process(options):
        result = pipeline.runner.run_pipeline(pipeline, options)
        result.wait_until_finish()
    elif is_dask(options):
        with dask.submitted(pipeline, options) as result:
            _wait_or_cancel(result)
    else:
        if not _is_dataflow(options):
            # Prism splits a slow bundle of timers, and then fires some twice (Beam issue 35771). Flink ignores this.
            pipeline.options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")
        result = pipeline.run()
        if not only_submits(options):
            _wait_or_cancel(result)
    return result


def _wait_or_cancel(result: PipelineResult) -> None:
    """Waits in a thread, since an interrupt within Beam's own wait stops the job server before it can be told."""
    finished = Future[None]()

    def wait() -> None:
        try:
            result.wait_until_finish()
            finished.set_result(None)
        except BaseException as error:
            finished.set_exception(error)

    threading.Thread(target=wait, daemon=True).start()
    try:
        _LOG.info("The job is submitted. Ctrl-C cancels it.")
        finished.result()
    except KeyboardInterrupt:
        _LOG.warning("Cancelling the job on the cluster.")
        try:
            result.cancel()
        except Exception as error:
            _LOG.warning("warning: the job may still be running: %s. Cancel it on the cluster.", _last_line(error))
        raise


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [repr(error)])[-1][:600]


def is_dask(options: PipelineOptions) -> bool:
    return _runner_name(options).startswith("dask")


def is_dry_run(options: PipelineOptions) -> bool:
    return _is_dataflow(options) and bool(options.get_all_options().get("dry_run"))


def only_submits(options: PipelineOptions) -> bool:
    """Whether the launcher merely describes the job: a dry run, or a template's launch."""
    return is_dry_run(options) or (_is_dataflow(options) and bool(options.get_all_options().get("template_location")))


def _raise_if_the_users(error: BaseException | None) -> None:
    """Beam wraps whatever a step raises, even an interrupt, and adds the step's name."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if isinstance(error, InputError):
            raise InputError(str(error).split(" [while running")[0]) from error
        error = error.__cause__ or error.__context__


def _pipeline(options: PipelineOptions) -> beam.Pipeline:
    try:
        return beam.Pipeline(runner=_runner(options), options=options)
    except (ValueError, ImportError) as error:
        hint = "For Dataflow, install the extra: pip install '.[dataflow]'." if isinstance(error, ImportError) else ""
        raise InputError(f"Beam's options: {' '.join(str(error).split())} {hint}".strip()) from error


def _runner_name(options: PipelineOptions) -> str:
    return str(options.view_as(StandardOptions).runner or "").rsplit(".", 1)[-1].lower()


def _is_dataflow(options: PipelineOptions) -> bool:
    return _runner_name(options).startswith("dataflow")


def _runner(options: PipelineOptions) -> Any:
    """None leaves the choice to Beam."""
    if is_dask(options):
        return dask.load()()
    if not is_in_process(options):
        return None
    if options.view_as(StandardOptions).streaming or _runner_name(options) == "bundlebaseddirectrunner":
        from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner

        return BundleBasedDirectRunner()
    return FnApiRunner()


def _with_package(options: PipelineOptions, folder: str) -> PipelineOptions:
    """Stages slipmend for Dataflow's workers, unless the user brings it in an image or a package."""
    setup = options.view_as(SetupOptions)
    if not _is_dataflow(options) or setup.setup_file or options.view_as(WorkerOptions).sdk_container_image:
        return options
    given = options.get_all_options(drop_default=True)
    return PipelineOptions([], **given | {"extra_packages": [*(setup.extra_packages or ()), build_wheel(folder)]})
