"""A check that bad input meets an error which the package raised on purpose."""

import contextlib
import dis


@contextlib.contextmanager
def only_our_errors():
    """Passes an error only if one of the package's own `raise` statements made it."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        last = error.__traceback__
        while last.tb_next:
            last = last.tb_next
        raised = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
        ours = last.tb_frame.f_globals["__name__"].startswith("xwomble.")
        if not (raised and ours and type(error) in (ValueError, TypeError, OSError)):
            raise
