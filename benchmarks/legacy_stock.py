"""From the two sheets of North Macedonia's archive to the report on its carbon stock."""

from pathlib import Path

from benchmarks.harness import bis, scratch_database, show

ARCHIVE = Path(__file__).resolve().parents[2] / "shared" / "data" / "macedonia"
COLUMNS = (
    "--id ProfID --x X --y Y --crs EPSG:4326 --top top --bottom bottom --value organic_carbon=SOC:% "
    "--value bulk_density=BLD --value coarse_fragments=CRF --value clay=CLAY --value sand=SAND --skip-invalid"
)

if __name__ == "__main__":
    with scratch_database(32634):
        costs = [
            bis(f"load profiles {ARCHIVE}/site-level.csv {ARCHIVE}/horizons.csv --survey masis {COLUMNS}"),
            bis("map carbon_stock --depth 0 30"),
            bis("report carbon_stock carbon_stock.html"),
        ]
        for step, cost in zip(("Loading", "The chain of jobs", "The report"), costs, strict=True):
            show(step, cost)
        show("In all", f"{sum(cost.seconds for cost in costs):.0f} s")
        print(costs[1].output, bis("sql 'select * from result.carbon_stock_uncertainty'").output, sep="\n")
