"""TRANSITION: these have moved to bis.store.page_queries."""

# ruff: noqa: F403
from bis.store.page_queries.catalogue import *
from bis.store.page_queries.job_lists import *
from bis.store.page_queries.map_lookups import *
from bis.store.page_queries.plan_progress import *
from bis.store.page_queries.site_search import *
from bis.store.queries import estimator_rows as estimator_rows
