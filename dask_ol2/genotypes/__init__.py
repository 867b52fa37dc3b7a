"""Genotypes: reading PLINK sets and VCF Zarr in place, and matching variants between cohorts.

A call is one sample's genotype at one variant. `data/packed.py` holds blocks of calls.
"""
