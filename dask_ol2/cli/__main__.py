from dask_ol2.cli import main

if __name__ == "__main__":
    main(prog_name="dask-ol2")
