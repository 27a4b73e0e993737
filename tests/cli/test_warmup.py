from tests.support import run_python


def test_after_warmup_nothing_compiles_and_scikit_learn_stays_out(cli, tmp_path):
    cli("warmup --labels 3")
    code = """
        import sys
        from fastcrf.cli.main import main
        from fastcrf.jit import dispatch
        for flags in ("", "--algorithm l2sgd", "--algorithm pa", "--order 2", "--dtype float64"):
            assert main(f"train train.txt -m m --max-iterations 3 {flags}".split()) == 0
            assert main("tag -m m train.txt --marginals".split()) == 0
        print([unit.name for unit in dispatch.compiled], "sklearn" in sys.modules)
    """
    assert run_python(code, tmp_path).splitlines()[-1] == "[] False"
