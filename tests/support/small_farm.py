"""A simulated survey of three profiles, one of which was visited twice."""

from bis.store.tables import TRACKED

SHEET = """id,x,y,date,top,bottom,designation,clay,oc,label:use
007,200000,500000,2020-03-14,0,30,Ap,12,<0.5,grass
007,200000,500000,2020-03-14,30,60,B,15,4-8,grass
007,200000,500000,2021-03-14,0,30,Ap,13,30,grass
p2,200100,500000,2020-03-15,0,30,Ap,20,21.5,
p3,200100,500010,2020-03-15,0,30,,20,,arable
"""
OPTIONS = "--survey farm --value clay=clay --value organic_carbon=oc:g/kg"


def load_farm(ws):
    ws.load(SHEET, OPTIONS, "profiles")
    return ws


def snapshot(ws, revision=None):
    """Every tracked row, now or at a revision, without the number of the revision that wrote it."""
    parts = (f"select '{name}', (to_jsonb(t) - 'revision')::text from bis.{name}_at(%(as_of)s) t" for name in TRACKED)
    return sorted(ws.rows(" union all ".join(parts), {"as_of": revision}))


def latest(ws):
    return ws.value("select max(revision) from report.revision")


def results(ws, site="007", name="clay"):
    """A site's results of one property, as (date, top, bottom, result)."""
    query = """select bis.shown_date(observed_on, date_precision), top_cm, bottom_cm, bis.shown(value, lower, upper)
               from report.observation where site = %s and property = %s order by 1, 2, 4"""
    return ws.rows(query, [site, name])


def horizons(ws, site="007"):
    query = "select observed_on::text, top_cm, bottom_cm, designation from report.horizon where site = %s order by 1, 2"
    return ws.rows(query, [site])
