"""Remarks beside a depth which say that its end was not reached, so that the true depth is greater.

They are read in English, Dutch, German, French, Spanish and Portuguese, clause by clause.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from enum import Enum

from bis.formats.cells.numbers import TRUTHS


class Sought(Enum):
    """What a depth runs down to, with the words for that."""

    BASE = (
        r"bottom|base|mineral\w*|substrat\w*|subsoil|bodem|ondergrond|onderkant|\w*basis|grund|untergrund|sohle"
        r"|fond|fondo|fundo|sustrato"
    )
    ROCK = r"(?:bed)?rock|gesteente|fels\w*|\w*gestein|roche|roca|rocha|bottom|base|basis|fond|fondo|fundo"
    WATER = r"(?:ground)?water(?:table)?|gro?und?wa\w+|grondwater\w*|wasser|nappe|eau|agua|freatico"


@dataclass(frozen=True)
class Remark:
    """A remark that makes a depth a lower limit, or may do so."""

    clause: str
    """The part of the cell that says so, in lower case."""
    is_sure: bool
    number: float | None = None
    """The depth that it speaks of, in any unit, if it says nothing of another."""


_NOT = (
    r"not|no|non|never|(?:did|could|was|has|have|ca|does|is)nt|cannot|unable|failed|without"
    r"|niet|geen|nicht|kein\w*|pas|sans|sin|nao|sem"
)
_REACH = r"reach\w*|attained|bereik\w*|gehaald|erreich\w*|atteint\w*|atteindre|alcan[zc]\w+|atingi\w+|lleg[oa]\w*"
_MEET = r"hit|found|find|touch\w*|encounter\w*|seen|aangetroffen|gevonden|angetroffen|gefunden|trouve\w*|encontr\w+"
_UNDER_PEAT = r"sand|clay|till|gravel|zand|klei|leem|ton|sable|argile|arena|arcilla"
_SMALL_WORDS = (
    r"the|a|of|to|was|is|be|been|yet|fully|quite|really|did|could|at|peat|soil|layer|table|depth|de|het|van|veen|nog"
    r"|der|die|den|torf|wurde|le|la|du|ete|tourbe|el|al|se|ha|o|foi|turba"
)
_PROBE = r"probes?|rods?|poles?|auger|corer|sticks?|\w*boor|guts|\w*stok|\w*sonde|\w*bohrer|\w*stange|tariere|tige"
_PROBE += r"|sonda|barrena|varilla|trado"
_DEEPER_THAN = r"deeper than|thicker than|dieper dan|dikker dan|tiefer als|machtiger als|plus profonde? que"
_DEEPER_THAN += r"|mas profund[oa] que|mais profund[oa] que"
_MORE_THAN = r"more than|greater than|longer than|over|exceed\w*|beyond|meer dan|langer dan|mehr als|plus de|mas de"
_AT_LEAST = (
    r"at least|minimum|min depth|lower (?:limit|bound)|or more|or deeper|minstens|minimaal|ten ?minste|mindest\w+"
    r"|au moins|al menos|por lo menos|minim[oa]|pelo menos|(?:right )?censored"
)
_OF_A_DEPTH = rf"{_SMALL_WORDS}|deep|thick\w*|value|only|estimate|diep\w*|dik\w*|tie\w+|prof\w+|c?m|mm|met(?:re|er)s?"
_HEDGE = r"\?|\b(?:maybe|may|might|probabl\w+|possibl\w+|perhaps|unsure|not sure|uncertain|unclear)\b"
_HEDGE += r"|\b(?:misschien|mogelijk|waarschijnlijk|vielleicht|vermutlich|wohl|peut etre|quizas?|talvez)\b"

_NO_BOTTOM = re.compile(r"\b(?:bottomless|unreached|(?:no|sans|sin) (?:bottom|base|fondo?)(?: at .*)?$)")
_PROBE_TOO_SHORT = re.compile(
    rf"\b(?:{_PROBE})(?: was| is| were| war| ist| est| length)? (?:too short|not long enough|te kort|niet lang genoeg"
    r"|zu kurz|nicht lang genug|trop courte?|(?:demasiado|muy|muito) c[ou]rt[oa]|exceeded|maxed out)\b"
    rf"|\b(?:{_DEEPER_THAN}|longer than|greater than|exceed\w*|beyond|(?:ran|run) out of|no more|not enough)"
    rf"(?: (?:the|our|length|reach|of|de|die|der|la|el|a))* (?:{_PROBE})\b|> ?(?:{_PROBE})\b"
)
_AT_END_OF_PROBE = re.compile(
    rf"\b(?:end|limit|length|max\w*|full|einde?|ende)(?: of)?(?: the)? (?:{_PROBE})\b"
    rf"|\b(?:{_PROBE}) (?:limit|max\w*|fully|all the way)\b|\bmax\w* depth\b"
    r"|^(?:too short|too deep|te diep|zu tief|deeper|dieper|tiefer|(?:peat )?continues\b.*)$"
)
_REFUSAL = rf"refusal|refus|rechazo|(?:{_PROBE}) refused"
_STOPPED = re.compile(
    rf"\b(?:{_REFUSAL}|obstruct\w+|impenetrable|gestuit|gestaakt|\w*hindernis|\w*abbruch|abgebrochen"
    r"|(?:stopped|blocked|stuck) (?:by|on|at|in)|(?:hit|struck)(?: a)? (?:wood|roots?|log|stump|timber|ice)"
    r"|could(?: not|nt) (?:go|get|push|probe|auger|dig) (?:any )?(?:deeper|further))\b"
)
_CLAUSE_END = re.compile(r"[;()\n]|(?<!\d)[.,]|[.,](?!\d)| - | but | maar | aber | mais | pero ")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_YES_AND_NO = TRUTHS | dict.fromkeys(("x", "ja", "j", "oui", "si", "sim", "waar", "wahr", "vrai", "1.0"), True)
_YES_AND_NO |= dict.fromkeys(("nee", "nein", "non", "nao", "onwaar", "falsch", "faux", "0.0"), False)


def _plain(text: str) -> str:
    """Text in lower case without accents, and with single spaces between its words."""
    letters = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    letters = re.sub(r"(?<=n)['’](?=t\b)", "", letters.lower()).replace("≥", ">")
    return " ".join(re.sub(r"[-_'’:=/!]", " ", letters).split())


def _has(words: str, text: str) -> bool:
    return bool(re.search(rf"\b(?:{words})\b", text))


def _has_only(words: str, text: str) -> bool:
    return not re.sub(rf"\b(?:{words})\b|[\W\d]", "", _NUMBER.sub(" ", text))


def _is_negated(verbs: str, clause: str) -> bool:
    """Whether a negation belongs to the verb, as it does in 'no base reached' and not in 'base reached no stones'."""
    subjects = "|".join(sought.value for sought in Sought)
    between = rf"(?: (?:{_SMALL_WORDS}|{subjects}|{_UNDER_PEAT}))*"
    return bool(re.search(rf"\b(?:{_NOT}){between} (?:{verbs})\b|\b(?:{verbs}){between}\?? (?:{_NOT})$", clause))


def _says_reached(clause: str, sought: Sought) -> bool:
    verbs = f"{_REACH}|{_MEET}"
    is_in_doubt = _is_negated(verbs, clause) or re.search(_HEDGE, clause)
    return _has(sought.value, clause) and _has(verbs, clause) and not is_in_doubt


def _on_reaching(clause: str, sought: Sought) -> bool | None:
    """True if the clause says that what was sought was not reached, False if it may mean that, and else None."""
    names_it = _has(sought.value, clause)
    if _is_negated(_REACH, clause):
        if names_it or _has_only(f"{_NOT}|{_REACH}|{_SMALL_WORDS}|c?m", clause):
            return True
        if sought is Sought.BASE and _has(_UNDER_PEAT, clause):
            return True
        unrelated = f"{Sought.BASE.value}|{Sought.ROCK.value}" if sought is Sought.WATER else Sought.WATER.value
        return None if _has(unrelated, clause) else False
    if names_it and _is_negated(_MEET, clause):
        return True
    if sought is not Sought.WATER and _NO_BOTTOM.search(clause):
        return True
    if names_it and _has(f"{_REACH}|{_MEET}", clause) and re.search(_HEDGE, clause):
        return False
    return None


def _remark_in_clause(typed: str, sought: Sought) -> Remark | None:
    clause = _plain(typed)
    numbers = _NUMBER.findall(clause)
    number = float(numbers[0].replace(",", ".")) if numbers else None
    if (is_sure := _on_reaching(clause, sought)) is not None:
        return Remark(typed, is_sure)
    if _PROBE_TOO_SHORT.search(clause):
        return Remark(typed, is_sure=sought is not Sought.WATER)
    if _has(rf"(?:{_NOT}) (?:{_REFUSAL})", clause):  # a probe that meets nothing has not met the rock either
        return Remark(typed, False, number) if sought is Sought.ROCK or number else None
    stopped = _STOPPED.search(clause)
    if _AT_END_OF_PROBE.search(clause) or (stopped and not re.search(rf"\b(?:{_NOT}) $", clause[: stopped.start()])):
        return Remark(typed, is_sure=False)
    return _comparison(typed, clause, number)


def _comparison(typed: str, clause: str, number: float | None) -> Remark | None:
    """A remark such as 'at least' or 'deeper than 2 m'. With other words in it, it may be about the trees."""
    at_least = f"{_AT_LEAST}|{_DEEPER_THAN}"
    if _has(rf"(?:{_NOT})(?: a)? (?:{at_least}|{_MORE_THAN})", clause):
        return None
    is_only_of_depth = _has_only(f"{at_least}|{_MORE_THAN}|{_OF_A_DEPTH}", clause)
    if _has(at_least, clause):
        if is_only_of_depth:
            return Remark(typed, True, number)
        return Remark(typed, False, number) if number or _has("depth|deep|thick\\w*|peat", clause) else None
    if number and is_only_of_depth and (_has(_MORE_THAN, clause) or re.search(r"[>+]", clause)):
        return Remark(typed, False, number)
    return None


def remark_in(cell: str, sought: Sought) -> Remark | None:
    """What a cell says against the depth beside it being exact.

    >>> [remark_in(cell, Sought.BASE) for cell in ("Wet, bottom not reached", "Bottom reached, no stones")]
    [Remark(clause='bottom not reached', is_sure=True, number=None), None]
    """
    clauses = [clause.strip() for clause in _CLAUSE_END.split(cell.lower())]
    remarks = [remark for clause in clauses if (remark := _remark_in_clause(clause, sought))]
    sure_remarks = [remark for remark in remarks if remark.is_sure and not re.search(_HEDGE, _plain(remark.clause))]
    other_clauses = set(clauses) - {remark.clause for remark in remarks}
    if any(_says_reached(_plain(clause), sought) for clause in other_clauses):
        return replace(sure_remarks[0], is_sure=False) if sure_remarks else None
    if sure_remarks:
        return sure_remarks[0]
    return replace(remarks[0], is_sure=False) if remarks else None


def remarks_by_answer(title: str, sought: Sought) -> dict[str, Remark]:
    """For a column of yes and no under a title such as `reachedBottom`: the answers that make a depth a lower limit."""
    question = re.sub(r"(?i)\(.*\)|\?|\by(?:es)?/no?\b", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))
    if remark := remark_in(question, sought):
        telling_answer, is_sure = True, remark.is_sure
    elif _says_reached(_plain(question), sought) or (
        sought is Sought.BASE and _has(_UNDER_PEAT, _plain(question)) and _has(_REACH, _plain(question))
    ):
        telling_answer, is_sure = False, True
    elif re.fullmatch(_REACH, _plain(question)):
        telling_answer, is_sure = False, False
    else:
        return {}
    return {answer: Remark(answer, is_sure) for answer, truth in _YES_AND_NO.items() if truth == telling_answer}
