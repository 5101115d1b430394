"""The job file, which repeats a run of `complete`."""

from bknn_opt._job.job import Job
from bknn_opt._job.tables import step_name

__all__ = ["Job", "step_name"]
