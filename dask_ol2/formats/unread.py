"""Formats that are not read, told by their first bytes, with how to export each."""

import re

_AS_CSV = "Export it as CSV"
_PANDAS = "In Python: pandas.read_{}(FILE).to_csv('data.csv', index=False)"
_PLINK = "Convert it, and give data.bed: plink2 --{} --max-alleles 2 --make-bed --out data"
_KINDS = {
    rb"RD[ABX][23]\n": "R data. In R: load(FILE), and then write.csv(TABLE, 'data.csv')",
    rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n": "R data. In R: write.csv(readRDS(FILE), 'data.csv')",
    rb"(\xef\xbb\xbf)?##fileformat=VCF": f"a VCF. {_PLINK.format('vcf FILE')}",
    rb"BCF\x02": f"a BCF, which is a binary VCF. {_PLINK.format('bcf FILE')}",
    rb"\x6c\x1b[\0\x01]": "a PLINK .bed file. Name it NAME.bed, beside NAME.bim and NAME.fam",
    rb"\x6c\x1b[\x02-\x04\x10\x11\x20\x21]": (
        "a PGEN file. Name it NAME.pgen, beside NAME.pvar and NAME.psam"
    ),
    rb".{7}\0.{8}bgen": f"a BGEN file. {_PLINK.format('bgen FILE ref-first --sample SAMPLES')}",
    rb"\$FL[23]@": f"an SPSS file. {_AS_CSV} from SPSS. {_PANDAS.format('spss')}",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\0 ]": (
        f"a Stata file. In Stata: export delimited data.csv. {_PANDAS.format('stata')}"
    ),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": (
        f"a SAS file. {_AS_CSV} with PROC EXPORT. {_PANDAS.format('sas')}"
    ),
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. In MATLAB: writetable(TABLE, 'data.csv')",
    rb"SQLite format 3\0": f"an SQLite database. {_AS_CSV}: sqlite3 -header -csv FILE 'SELECT ...'",
    rb"%PDF-": "a PDF document. Use the file that its table was made from",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or use gzip, bzip2 or xz",
    rb"ARROW1": "an Arrow (Feather) file. Save it as Parquet",
    rb"\x80[\x04\x05]\x95": "a pickle, which can run code. Save it as Parquet or CSV",
    rb"PK\x03\x04": "a zip archive, of neither a workbook nor a zarr store. Unpack it",
    rb"(?i)\s*<(!doctype html|html)[\s>]": (
        "a web page, not data. Give the address of the file itself, or of a zarr store"
    ),
}


def kind_of(head: bytes) -> str | None:
    """The format that these first bytes show, as words to follow "it is". None if unknown."""
    return next((kind for start, kind in _KINDS.items() if re.match(start, head, re.S)), None)
