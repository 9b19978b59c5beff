"""Numbers that are stored with the digits that single precision added. A load that drops those brings no news."""

from bis.store.field.staged_rows import SAME_DAY, SAME_DEPTHS, StagedRows

_MOST_RELATIVE_ERROR = 1e-7  # single precision is off by at most 6e-8
_DEPTH_ROUNDING_CM = 1e-4
_LEAST_AFFECTED_DEPTH_CM = 500  # above this, the rounding of depths has removed those digits
_DEPTHS = ("top_cm", "bottom_cm")
_STORED_LAYERS = """
    SELECT site_id, top_cm, bottom_cm FROM bis.observation
    UNION ALL
    SELECT site_id, top_cm, bottom_cm FROM bis.aliquot
    UNION ALL
    SELECT site_id, top_cm, bottom_cm FROM bis.horizon h JOIN bis.profile p ON p.id = h.profile_id"""


def _is_long_form(stored: str, staged: str, rounding: float = 0) -> str:
    return f"""(abs({stored} - {staged}) <= {_MOST_RELATIVE_ERROR} * abs({stored}) + {rounding}
                AND length({stored}::text) > length({staged}::text))"""


def keep_stored_depths(staged: StagedRows) -> None:
    """Give the staged layers the long depths under which they are stored, so that they stay the same layers."""
    for table in ("new_horizon", "new_aliquot", "new_observation"):
        for depth in _DEPTHS:
            staged.execute(f"""
                UPDATE {table} s
                SET {depth} = t.{depth}
                FROM known k
                JOIN ({_STORED_LAYERS}) t USING (site_id)
                WHERE k.site = s.site AND s.{depth} > {_LEAST_AFFECTED_DEPTH_CM}
                  AND {_is_long_form(f"t.{depth}", f"s.{depth}", _DEPTH_ROUNDING_CM)}""")


def keep_stored_values(staged: StagedRows) -> int:
    """Give the staged observations the long numbers that are stored for them. Returns how many have those."""
    stored = {"low": "coalesce(t.value, t.lower)", "high": "coalesce(t.value, t.upper)", "sd": "t.sd"}
    is_long = {column: _is_long_form(number, f"s.{column}") for column, number in stored.items()}
    kept = {column: f"CASE WHEN {is_long[column]} THEN {stored[column]} ELSE s.{column} END" for column in stored}
    return staged.execute(f"""
        UPDATE new_observation s
        SET low = {kept["low"]}, high = {kept["high"]}, sd = {kept["sd"]}
        FROM known k
        JOIN bis.observation t USING (site_id)
        WHERE k.site = s.site AND t.property_id = s.property_id AND {SAME_DAY} AND {SAME_DEPTHS}
          AND t.lab_method IS NOT DISTINCT FROM s.lab_method
          AND ({" OR ".join(is_long.values())})
          AND {kept["low"]} = coalesce(t.value, t.lower, '-Infinity')
          AND {kept["high"]} = coalesce(t.value, t.upper, 'Infinity')""")
