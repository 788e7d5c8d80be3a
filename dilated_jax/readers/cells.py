"""What people type in a cell: titles, and numbers such as 0,5, 1/2, 50%, 1 000 and (3) for -3."""

import re
import unicodedata
from collections.abc import Iterable

from dilated_jax.errors import InputError

TITLES = {
    "state": "state states s x from fromstate statefrom source src sourcestate currentstate "
    "current origin startstate idstatefrom stateid obs observation",
    "action": "action actions a act u idaction actionid decision control",
    "next": "next nextstate nextstates statenext to tostate stateto target targetstate dest dst "
    "destination successor newstate endstate idstateto sprime stateprime xprime snext nexts sp ns "
    "s2 y nextstateid nextobs nextobservation",
    "probability": "probability probabilities prob probs proba pr p chance transitionprobability "
    "transitionprob transprob",
    "reward": "reward rewards r rew payoff expectedreward immediatereward",
    "cost": "cost costs",
    "loss": "loss losses",
    "done": "done terminal terminated isterminal isdone",
    "layer": "layer h step time timestep stage period",
    "t": "t",  # the time, or the transition's probability
    "count": "count counts",
    "table": "table",
}
MEANINGS = {title: name for name, titles in TITLES.items() for title in titles.split()}
TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}((?P=group)\d{3})*([.,]\d*)?")


def meaning(title: str) -> str | None:
    """Titles match in any case, without spaces, punctuation or a remark in brackets."""
    title = re.sub(r"(?<=\S)\s*[(\[].*", "", title.lower())
    return MEANINGS.get(re.sub(r"[\W_]", "", re.sub("['’′]$", "prime", title)))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the cells show beyond doubt, if there is one."""
    cells = (cell.strip() for cell in cells)
    clear = (cell for cell in cells if not GROUPED.fullmatch(cell))
    marks = {found[1] for cell in clear if (found := re.search(r"([.,])\d+\D*$", cell))}
    return marks.pop() if len(marks) == 1 else None


def number(text: str, mark: str | None) -> float:
    """NaN for an empty cell. `mark` settles whether 1,000 is one or a thousand."""
    plain = unicodedata.normalize("NFKC", text).replace("⁄", "/")
    plain = plain.replace("−", "-").replace("–", "-").replace("∞", "inf")
    plain = re.sub(r"^\((.*)\)$", r"-\1", plain.removeprefix("'"))
    plain = re.sub(r"^([\d., ]+)-$", r"-\1", plain)
    plain = re.sub(r" ?[$€£] ?", "", plain)
    try:
        if re.search(r"\d[¼-¾⅐-⅞²³¹]", text):  # normalising would run the digits together
            raise ValueError
        if plain.endswith("%"):
            return _decimal(plain[:-1].strip(), mark) / 100
        if "/" in plain:
            above, below = plain.split("/")
            return int(above) / int(below)
        return _decimal(plain or "nan", mark)
    except InputError:
        raise
    except (ValueError, ZeroDivisionError):
        raise InputError(f"is {text!r}; write a number, such as 0.25 or 1/4") from None


def _decimal(text: str, mark: str | None) -> float:
    if TWO_READINGS.fullmatch(text):
        own = text[-4]
        if mark and own != mark:
            return float(text.replace(own, ""))
        if own != (mark or "."):
            raise InputError(
                f"is {text!r}, which may have decimals or thousands; "
                f"write {text.replace(own, '')} or {text}0"
            )
    elif grouped := GROUPED.fullmatch(text):
        text = text.replace(grouped["group"], "")
    return float(text.replace(",", ".").replace("_", "?"))
