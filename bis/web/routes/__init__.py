"""The page's API. A GET only reads. A route's docstring is its description in /api/openapi.json."""

from bis.web.routes import (
    area_routes,
    campaign_routes,
    data_routes,
    job_routes,
    load_routes,
    map_routes,
    product_load_routes,
    sample_routes,
    uploads,
)

_LOADING = uploads, load_routes, product_load_routes
ROUTERS = [
    routes.router
    for routes in (*_LOADING, data_routes, map_routes, area_routes, campaign_routes, sample_routes, job_routes)
]
