-- The built-in properties. Bounds are what is possible; "usual" brackets the median of a batch's positive values,
-- and only raises a warning.

SELECT set_config('bis.summary', 'Added the built-in properties', true);

INSERT INTO bis.property (name, unit, minimum, maximum, usual_low, usual_high, whole_profile, description, built_in)
SELECT *, true FROM (VALUES
    ('peat_thickness', 'cm', 0, 3000, 4, 800, true, 'Total thickness of peat'),
    ('peat_start_depth', 'cm', 0, 50000, 3, 500, true, 'Depth of the top of the first peat'),
    ('highest_water_table', 'cm', -200, 5000, 3, 400, true, 'Mean highest water table, below the surface'),
    ('lowest_water_table', 'cm', -200, 5000, 10, 800, true, 'Mean lowest water table, below the surface'),
    ('rootable_depth', 'cm', 0, 3000, 5, 400, true, 'Depth to which roots can grow'),
    ('bedrock_depth', 'cm', 0, 100000, 5, 3000, true, 'Depth of bedrock'),
    ('organic_carbon', 'g/kg', 0, 1000, 3, 600, false, 'Organic carbon in the fine earth'),
    ('organic_matter', 'g/kg', 0, 1000, 6, 1000, false, 'Organic matter in the fine earth'),
    ('total_nitrogen', 'g/kg', 0, 100, 0.3, 30, false, 'Total nitrogen'),
    ('calcium_carbonate', 'g/kg', 0, 1000, NULL, NULL, false, 'Calcium carbonate equivalent'),
    ('bulk_density', 'g/cm3', 0.01, 3, NULL, NULL, false, 'Dry bulk density'),
    ('clay', '%', 0, 100, 1, 100, false, 'Clay, by mass of the fine earth'),
    ('silt', '%', 0, 100, 1, 100, false, 'Silt, by mass of the fine earth'),
    ('sand', '%', 0, 100, 1, 100, false, 'Sand, by mass of the fine earth'),
    ('loam', '%', 0, 100, 1, 100, false, 'Particles under 50 µm, by mass of the fine earth'),
    ('sand_median', 'um', 50, 2000, NULL, NULL, false, 'Median grain size of the sand (M50)'),
    ('coarse_fragments', '%', 0, 100, NULL, NULL, false, 'Fragments over 2 mm, by volume'),
    ('water_content', 'cm3/cm3', 0, 1, NULL, NULL, false, 'Volumetric water content'),
    ('gamma_transmission', '1', 0, 1, NULL, NULL, false, 'Gamma count through a core over the count through air'),
    ('ph_water', '1', 1, 14, NULL, NULL, false, 'pH in water'),
    ('ph_kcl', '1', 1, 14, NULL, NULL, false, 'pH in KCl'),
    ('ph_cacl2', '1', 1, 14, NULL, NULL, false, 'pH in CaCl2'),
    ('cec', 'cmol/kg', 0, 500, 0.5, 150, false, 'Cation exchange capacity, as charge'),
    ('exchangeable_al', 'cmol/kg', 0, 500, NULL, NULL, false, 'Exchangeable aluminium, as charge'),
    ('exchangeable_ca', 'cmol/kg', 0, 500, NULL, NULL, false, 'Exchangeable calcium, as charge'),
    ('exchangeable_fe', 'cmol/kg', 0, 500, NULL, NULL, false, 'Exchangeable iron, as charge'),
    ('exchangeable_k', 'cmol/kg', 0, 500, NULL, NULL, false, 'Exchangeable potassium, as charge'),
    ('exchangeable_mg', 'cmol/kg', 0, 500, NULL, NULL, false, 'Exchangeable magnesium, as charge'),
    ('exchangeable_mn', 'cmol/kg', 0, 500, NULL, NULL, false, 'Exchangeable manganese, as charge'),
    ('exchangeable_na', 'cmol/kg', 0, 500, NULL, NULL, false, 'Exchangeable sodium, as charge'),
    ('oxalate_al', 'mmol/kg', 0, 5000, 2, 500, false, 'Oxalate-extractable aluminium'),
    ('oxalate_fe', 'mmol/kg', 0, 10000, 1, 800, false, 'Oxalate-extractable iron'),
    ('oxalate_p', 'mmol/kg', 0, 2000, 0.3, 100, false, 'Oxalate-extractable phosphorus'),
    ('electrical_conductivity', 'mS/m', 0, 50000, NULL, NULL, false, 'Electrical conductivity')
) AS built_in (name)
WHERE name NOT IN (SELECT name FROM bis.property);
