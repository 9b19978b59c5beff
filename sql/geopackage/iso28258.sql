-- The tables of an exported GeoPackage, in SQLite's SQL. The layer `plot` is there already, with its id and its point.
-- docs/rules/exchange.md relates them to ISO 28258. QGIS finds their relations by the foreign keys.

CREATE TABLE project (
    project_id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    title TEXT,
    owner TEXT,
    licence TEXT,
    citation TEXT,
    is_probability_sample BOOLEAN
);

CREATE TABLE stratum (
    stratum_id INTEGER PRIMARY KEY,
    project_id INTEGER NOT NULL REFERENCES project (project_id),
    name TEXT NOT NULL,
    area_ha REAL NOT NULL,
    stratum_group TEXT
);

CREATE TABLE site (
    site_id INTEGER PRIMARY KEY,
    project_id INTEGER NOT NULL REFERENCES project (project_id),
    code TEXT NOT NULL,
    stratum TEXT,
    primary_unit TEXT,
    outcome TEXT
);

CREATE TABLE site_label (
    site_label_id INTEGER PRIMARY KEY,
    site_id INTEGER NOT NULL REFERENCES site (site_id),
    name TEXT NOT NULL,
    text TEXT
);

ALTER TABLE plot ADD site_id INTEGER REFERENCES site (site_id);
ALTER TABLE plot ADD code TEXT;
ALTER TABLE plot ADD accuracy_m REAL;
ALTER TABLE plot ADD delivered_x REAL;
ALTER TABLE plot ADD delivered_y REAL;
ALTER TABLE plot ADD delivered_crs TEXT;

CREATE TABLE profile (
    profile_id INTEGER PRIMARY KEY,
    plot_id INTEGER NOT NULL REFERENCES plot (plot_id),
    observed_on TEXT,
    soil_code TEXT
);

CREATE TABLE element (
    element_id INTEGER PRIMARY KEY,
    profile_id INTEGER NOT NULL REFERENCES profile (profile_id),
    type TEXT NOT NULL CHECK (type IN ('horizon', 'layer')),
    upper_depth_cm REAL NOT NULL,
    lower_depth_cm REAL,
    designation TEXT,
    texture TEXT,
    peat_type TEXT,
    is_peat BOOLEAN,
    parts TEXT
);

CREATE TABLE specimen (
    specimen_id INTEGER PRIMARY KEY,
    profile_id INTEGER NOT NULL REFERENCES profile (profile_id),
    element_id INTEGER REFERENCES element (element_id),
    code TEXT NOT NULL,
    storage TEXT
);

CREATE TABLE property (
    property_id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    description TEXT,
    unit TEXT,
    minimum REAL,
    maximum REAL,
    scale TEXT,
    whole_profile BOOLEAN NOT NULL
);

CREATE TABLE code_list (
    code_list_id INTEGER PRIMARY KEY,
    property_id INTEGER NOT NULL REFERENCES property (property_id),
    position INTEGER NOT NULL,
    code TEXT NOT NULL
);

CREATE TABLE observation (
    observation_id INTEGER PRIMARY KEY,
    property_id INTEGER NOT NULL REFERENCES property (property_id),
    procedure TEXT
);

CREATE TABLE result (
    result_id INTEGER PRIMARY KEY,
    observation_id INTEGER NOT NULL REFERENCES observation (observation_id),
    profile_id INTEGER NOT NULL REFERENCES profile (profile_id),
    element_id INTEGER REFERENCES element (element_id),
    kind TEXT NOT NULL,
    value REAL,
    lower REAL,
    upper REAL,
    class TEXT,
    sd REAL,
    replicate INTEGER NOT NULL,
    typed TEXT,
    typed_unit TEXT,
    specimen_id INTEGER REFERENCES specimen (specimen_id),
    lab TEXT,
    result_time TEXT,
    lab_batch TEXT
);

INSERT INTO gpkg_contents (table_name, data_type, identifier)
SELECT name, 'attributes', name
FROM sqlite_master
WHERE name IN ('project', 'stratum', 'site', 'site_label', 'profile', 'element', 'specimen', 'property', 'code_list',
               'observation', 'result');
