"""Gathers what a job's page says about the job itself, from what became of each file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from hf_ocrpost.documents.sources import describe_path
from hf_ocrpost.jobs.languages import NO_WORDS, OTHER_LANGUAGE
from hf_ocrpost.jobs.run import JobResult
from hf_ocrpost.jobs.step import Result

if TYPE_CHECKING:
    from hf_ocrpost.report import JobSummary


@dataclass
class Outcomes:
    """`models` and `rescorer` are as a page names them. The models that files record are added."""

    models: set[str] = field(default_factory=set)
    rescorer: str | None = None
    _skipped: dict[str, str] = field(default_factory=dict)
    _other_language: dict[str, str] = field(default_factory=dict)

    def add(self, source: Path, result: Result) -> None:
        if result.error is not None:
            self._skipped[describe_path(source)] = result.error
        elif result.model not in ("", NO_WORDS, OTHER_LANGUAGE):
            self.models.add(result.model)
        for model, lines in result.shares:
            if model == OTHER_LANGUAGE:
                self._other_language[describe_path(source)] = lines

    def summarize(self, total: JobResult) -> "JobSummary":
        from hf_ocrpost.report import JobSummary

        models = ", ".join(sorted(total.models or self.models))
        return JobSummary(
            f"{models}, with the rescorer {self.rescorer}" if models and self.rescorer else models,
            total.files,
            self._skipped,
            self._other_language,
            list(map(describe_path, total.unfinished)),
        )
