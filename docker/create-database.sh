#!/bin/sh
# Runs once, on a new volume: an owner who is no superuser, and a database with PostGIS.
set -e
psql --set ON_ERROR_STOP=1 --set password="$BIS_PASSWORD" --username "$POSTGRES_USER" --dbname postgres <<'SQL'
CREATE ROLE soil LOGIN CREATEROLE PASSWORD :'password';
CREATE DATABASE soil OWNER soil;
\connect soil
CREATE EXTENSION postgis;
CREATE EXTENSION postgis_raster;
SQL
