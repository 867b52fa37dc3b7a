"""How long to wait for what may yet come. Each wait is a Dask setting."""

from contextlib import suppress
from dataclasses import dataclass


@dataclass(frozen=True)
class Wait:
    setting: str
    default: str

    @property
    def variable(self) -> str:
        return "DASK_" + self.setting.upper().replace(".", "__").replace("-", "_")

    @property
    def advice(self) -> str:
        return f"wait longer with {self.variable} (the Dask setting {self.setting})"

    def seconds(self) -> float:
        import dask

        value = dask.config.get(self.setting, self.default)
        with suppress(ValueError, KeyError, TypeError, IndexError, AttributeError):
            if (seconds := float(dask.utils.parse_timedelta(value))) >= 0:
                return seconds
        raise ValueError(f"{self.variable} must be a time such as '90s' or '5m', got {value!r}.")


SCHEDULER_WAIT = Wait("ol2.scheduler-wait", "10s")
WORKER_WAIT = Wait("ol2.worker-wait", "60s")
STORAGE_WAIT = Wait("ol2.storage-wait", "30s")
