from fabjax.backend import compiler
from fabjax.backend.device import as_accelerator


def test_an_unknown_option_does_not_take_the_others_with_it(monkeypatch):
    monkeypatch.setattr(compiler, "FEWER_PASSES", {"xla_cpu_no_such_option": False})
    options = compiler.compiler_options()
    assert "xla_cpu_no_such_option" not in options
    assert compiler.LESS_OPTIMISATION.items() <= options.items()


def test_an_accelerator_gets_no_options():
    with as_accelerator():
        assert compiler.compiler_options() == {}
