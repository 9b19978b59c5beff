"""The page's API. A GET only reads. A route's docstring is its description in /api/openapi.json."""

from bis.web.routes import campaign_routes, data_routes, job_routes, load_routes, map_routes, sample_routes, uploads

ROUTERS = [
    routes.router
    for routes in (uploads, load_routes, data_routes, map_routes, campaign_routes, sample_routes, job_routes)
]
