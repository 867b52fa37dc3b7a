"""The endings of a PLINK set's files. The command line needs them before it imports any reader."""

#: Of the calls, the variants and the samples. A PLINK 2 set has the first of each that exists.
SETS = (
    (("bed",), ("bim",), ("fam",)),
    (("pgen",), ("pvar", "pvar.zst", "bim"), ("psam", "fam")),
)
#: Those that name a set of each kind.
NAMING = (("bed", "bim", "fam"), ("pgen", "pvar", "pvar.zst", "psam"))
