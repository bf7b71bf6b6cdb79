"""Claims: a paper's statement, our verdict, and the computation that must bear it out."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from IPython.display import display

from rmbook.checks import Check

MIME = "application/vnd.rmbook.claim+json"
PAPERS = ("I", "II", "III", "IV", "V")
REPRODUCED = "reproduced"
CORRECTED = "reproduced with a correction"
NOT_REPRODUCED = "not reproduced"
ILLUSTRATION = "illustration"
VERDICTS = (REPRODUCED, CORRECTED, NOT_REPRODUCED, ILLUSTRATION)
OURS = "our result"

Checks = Check | Sequence[Check]


class ClaimError(AssertionError):
    """The computed outcome is not the verdict that the text states."""


@dataclass(frozen=True)
class Claim:
    """One entry of the ledger. ``paper`` is empty for a result of our own."""

    paper: str
    item: str
    statement: str
    verdict: str
    evidence: tuple[Check, ...]
    correction: str = ""
    corrected: tuple[Check, ...] = ()
    note: str = ""

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Claim":
        checks = {key: tuple(Check(**c) for c in record[key]) for key in ("evidence", "corrected")}
        return cls(**{**record, **checks})

    @property
    def title(self) -> str:
        return f"Paper {self.paper}, {self.item}" if self.paper else self.item

    @property
    def label(self) -> str:
        words = f"claim {self.paper} {self.item}" if self.paper else f"finding {self.item}"
        return "-".join(re.findall("[a-z0-9]+", words.lower()))

    def markdown(self) -> str:
        """The claim in the plain Markdown that any notebook renders."""
        blocks = [f"**{self.title}** · *{self.verdict}*", self.statement, _list(self.evidence)]
        if self.correction:
            blocks += [f"**Correction.** {self.correction}", _list(self.corrected)]
        text = "\n\n".join(block for block in [*blocks, self.note] if block)
        return "\n".join(f"> {line}" for line in text.splitlines())


def claim(
    paper: str,
    item: str,
    statement: str,
    *,
    verdict: str,
    evidence: Checks = (),
    correction: str = "",
    corrected: Checks = (),
    note: str = "",
) -> None:
    """Show a paper's claim with its verdict, and raise unless the checks give that verdict.

    ``evidence`` tests the statement as the paper prints it. If every check passes, the claim
    is *reproduced*; if one fails, it is *not reproduced*, unless a ``correction`` is stated
    and all its checks, ``corrected``, pass. With no evidence it is an *illustration*.
    """
    if paper not in PAPERS:
        raise ValueError(f"paper must be one of {PAPERS}, not {paper!r}.")
    if verdict not in VERDICTS:
        raise ValueError(f"verdict must be one of {VERDICTS}, not {verdict!r}.")
    evidence, corrected = _checks(evidence), _checks(corrected)
    if bool(correction) != bool(corrected) or (correction and verdict != CORRECTED):
        raise ValueError(f"correction= and corrected= go together, with the verdict {CORRECTED!r}.")
    texts = _tidy(statement), verdict, evidence, _tidy(correction), corrected, _tidy(note)
    _publish(Claim(paper, item, *texts), _outcome(evidence, corrected))


def finding(title: str, statement: str, *, evidence: Checks, note: str = "") -> None:
    """Show a result of our own, and raise unless every check passes."""
    evidence = _checks(evidence)
    outcome = OURS if evidence and all(evidence) else "not established"
    _publish(Claim("", title, _tidy(statement), OURS, evidence, note=_tidy(note)), outcome)


def _outcome(evidence: tuple[Check, ...], corrected: tuple[Check, ...]) -> str:
    if not evidence:
        return ILLUSTRATION
    if all(evidence):
        return REPRODUCED
    return CORRECTED if corrected and all(corrected) else NOT_REPRODUCED


def _publish(entry: Claim, outcome: str) -> None:
    if not entry.item.strip() or not entry.statement:
        raise ValueError("A claim needs a name and a statement.")
    if outcome != entry.verdict:
        raise ClaimError(
            f"{entry.title}: the text says {entry.verdict!r}, but the checks give {outcome!r}.\n"
            + _list(entry.evidence + entry.corrected)
        )
    plain = f"{entry.title}: {entry.verdict}"
    display({MIME: asdict(entry), "text/markdown": entry.markdown(), "text/plain": plain}, raw=True)


def _checks(checks: Checks) -> tuple[Check, ...]:
    listed: Sequence[Any] = checks if isinstance(checks, Sequence) else [checks]
    if not all(isinstance(check, Check) for check in listed):
        raise TypeError("Evidence is a list of checks: identical, close, agrees or holds.")
    return tuple(Check(_tidy(c.what), c.passed, _tidy(c.detail)) for c in listed)


def _tidy(text: str) -> str:
    return " ".join(text.split())


def _list(checks: tuple[Check, ...]) -> str:
    return "\n".join(
        f"- {'✓' if check else '✗'} {check.what}" + (f" ({check.detail})" if check.detail else "")
        for check in checks
    )
