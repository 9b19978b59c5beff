-- Rasters are stored in tiles, and a tile's cells by their content: layers and versions that have the same cells
-- share one row of bis.tile_content. bis/store/products/tile_bytes.py describes how the bytes are laid out.

DO $$
BEGIN
    ALTER TABLE bis.tile_content ALTER cells SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN
    ALTER TABLE bis.tile_content ALTER cells SET COMPRESSION pglz;
END $$;

-- The id of some cells, which are stored if they are new. The digest is worked out here, so that no login can make
-- other cells pass for them. The lock keeps them from being pruned before the tile that uses them is committed.
CREATE OR REPLACE FUNCTION bis.content_id(cells varbit) RETURNS bigint
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    of_cells bytea := sha256(varbit_send(cells));
    known bigint;
BEGIN
    SELECT id INTO known FROM bis.tile_content WHERE digest = of_cells LIMIT 1 FOR KEY SHARE;
    IF known IS NULL THEN
        INSERT INTO bis.tile_content (digest, cells) VALUES (of_cells, cells) RETURNING id INTO known;
    END IF;
    RETURN known;
END $$;

-- A mask for the 512 kB of the largest tile: so many lines of a word in hexadecimal, as many of zeros, and so on.
CREATE OR REPLACE FUNCTION bis.line_mask(word text, lines integer) RETURNS varbit
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ('x' || repeat(repeat(word, 256 * lines) || repeat('00000000', 256 * lines), 256 / lines))::varbit;

-- Puts the bytes back in order. Each of two steps exchanges the bits under a mask with those a fixed distance on.
CREATE OR REPLACE FUNCTION bis.unpacked(cells varbit) RETURNS bytea
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    bits varbit := cells << 0;  -- a copy that is no longer compressed
    moved varbit;
BEGIN
    -- A line has 8192 bits. The distances are one line less one byte, and two lines less two bytes.
    moved := (bits # (bits << 8184)) & substring(bis.line_mask('00ff00ff', 1) FOR length(bits));
    bits := bits # moved # (moved >> 8184);
    moved := (bits # (bits << 16368)) & substring(bis.line_mask('0000ffff', 2) FOR length(bits));
    RETURN substring(varbit_send(bits # moved # (moved >> 16368)) FROM 5);
END $$;

-- A raster with one band of floating-point cells, from a raster without bands. NaN means no data.
CREATE OR REPLACE FUNCTION bis.with_band(frame raster, cell_bytes integer, cells bytea) RETURNS raster
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN ST_RastFromWKB(set_byte(ST_AsBinary(frame), 3, 1)
                      || CASE cell_bytes WHEN 4 THEN '\x4a0000c07f'::bytea ELSE '\x4b000000000000f87f' END
                      || substring(cells FOR ST_Width(frame) * ST_Height(frame) * cell_bytes));

-- The tiles as PostGIS rasters. Those that version 1 stored are whole as they are.
CREATE OR REPLACE VIEW bis.tile_raster AS
SELECT t.id, version_id, step, tile_row, tile_column,
       coalesce(bis.with_band(rast, cell_bytes, bis.unpacked(cells)), rast) AS rast
FROM bis.tile t
LEFT JOIN bis.tile_content c ON c.id = content_id;

-- One cell of a tile, counted from 0. Only its own bytes are put back in order.
CREATE OR REPLACE FUNCTION bis.cell_value(tile bis.tile, down integer, across integer) RETURNS float8
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    word integer := (down * ST_Width(tile.rast) + across) * tile.cell_bytes / 4;
    block bytea;
    of_cell bytea := '';
BEGIN
    IF tile.content_id IS NULL THEN
        RETURN ST_Value(tile.rast, across + 1, down + 1, false);
    END IF;
    SELECT varbit_send(substring(cells FROM word / 1024 * 32768 + 1 FOR 32768)) INTO block
    FROM bis.tile_content
    WHERE id = tile.content_id;
    FOR byte IN 0 .. tile.cell_bytes - 1 LOOP
        of_cell := of_cell
            || substring(block FROM 5 + byte % 4 * 1024 + (word % 256 + byte / 4) * 4 + word / 256 % 4 FOR 1);
    END LOOP;
    RETURN ST_Value(bis.with_band(ST_MakeEmptyRaster(1, 1, 0, 0, 1), tile.cell_bytes, of_cell), 1, 1, false);
END $$;
