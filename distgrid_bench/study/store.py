"""Keep each finished run in the study's folder, under the key of its inputs."""

import json
from pathlib import Path

from distgrid_bench.study.job import Result
from distgrid_bench.study.plan import FORMAT_VERSION, Run
from distgrid_env.files import write_text


def policy_file(run: Run) -> str:
    return f"policies/{run.key}.json"


def save_run(out: Path, run: Run, result: Result) -> None:
    """The record goes last, so that one on disk always has its policy."""
    if result["policy"] is not None:
        write_text(out / policy_file(run), result["policy"])
    record = {"format_version": FORMAT_VERSION, "inputs": run.inputs, "rows": result["rows"]}
    write_text(_record_file(out, run), json.dumps(record | {"warnings": result["warnings"]}, indent=2) + "\n")


def stored_run(out: Path, run: Run) -> Result | None:
    """None if the run is still to do, which includes one whose files are damaged or gone."""
    try:
        record = json.loads(_record_file(out, run).read_text(encoding="utf-8"))
        statuses = {row["status"] for row in record["rows"] if row["split"]}
        whole = statuses == {"infeasible"} or (statuses == {"ok"} and (out / policy_file(run)).is_file())
        return {"rows": record["rows"], "warnings": list(record["warnings"])} if whole else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _record_file(out: Path, run: Run) -> Path:
    return out / "runs" / f"{run.key}.json"
