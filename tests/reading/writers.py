"""Write a log of items, or a list of points, in each supported format."""

import bz2
import csv
import gzip
import io
import json
import lzma
import struct
import zipfile

import pandas as pd
import pyarrow as pa


def delimited(delimiter, ending="\n", encoding="utf-8", quoting=csv.QUOTE_MINIMAL):
    def written(header, rows):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=delimiter[0], lineterminator=ending, quoting=quoting)
        writer.writerows([header, *rows])
        if len(delimiter) > 1:
            text = io.StringIO(text.getvalue().replace(delimiter[0], delimiter))
        return text.getvalue().encode(encoding)

    return written


def by_pandas(method, **options):
    def written(header, rows):
        content = io.BytesIO()
        getattr(pd.DataFrame(rows, columns=header), method)(content, **options)
        return content.getvalue()

    return written


def zipped(content, name="inner.csv"):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as members:
        members.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return archive.getvalue()


TABLES = {
    "CSV": delimited(","),
    "quoted CSV": delimited(";", "\r\n", quoting=csv.QUOTE_ALL),
    "UTF-16 TSV": delimited("\t", encoding="utf-16"),
    "long delimiter": delimited("<SEP>"),
    "Parquet": by_pandas("to_parquet"),
    "Excel": by_pandas("to_excel", index=False),
    "JSON lines": by_pandas("to_json", orient="records", lines=True),
    "JSON array": by_pandas("to_json", orient="records"),
}
CODECS = {
    "plain": bytes,
    "gzip": lambda content: gzip.compress(content, mtime=0),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "Zstandard": lambda content: pa.compress(content, "zstd", asbytes=True),
}


def web_line(path, *, before="", client="203.0.113.5", after=""):
    request = f"GET {path} HTTP/2.0" if path else "-"
    return f'{before}{client} - - [01/May/2026:08:00:00 +0200] "{request}" 200 51{after}\n'


def w3c(paths, separator=" "):
    rows = [separator.join(["2026-05-01", "GET", path, "200"]) + "\n" for path in paths]
    return "#Version: 1.0\n#Fields: date cs-method cs-uri-stem sc-status\n" + "".join(rows)


def oracle_general(ids):
    return b"".join(struct.pack("<IQIq", at // 2, id, 100 + id, -1) for at, id in enumerate(ids))


def point(x, y):
    return {"type": "Point", "coordinates": [x, y]}


def features(*geometries, **properties):
    return [{"type": "Feature", "geometry": g, "properties": properties} for g in geometries]


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def kml(*positions):
    marks = (
        f"<Placemark><name>m{at}</name><Point><coordinates>{x},{y},0</coordinates></Point></Placemark>"
        for at, (x, y) in enumerate(positions)
    )
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Folder>{"".join(marks)}</Folder></kml>'
