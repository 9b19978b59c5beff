"""The page's API. A GET only reads. A route's docstring is its description in /api/openapi.json."""

from bis.web.routes import campaigns, data, jobs, loading, maps, uploads

ROUTERS = [each.router for each in (uploads, loading, data, maps, campaigns, jobs)]
