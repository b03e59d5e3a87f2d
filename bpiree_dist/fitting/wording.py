"""How messages name tasks."""

from collections.abc import Sequence

from bpiree_dist.model.response import Response

_MOST_NAMED = 5


def of_tasks(response: Response, tasks: Sequence[int]) -> str:
    """Such as " of task 'height'" or " of tasks 0, 3". Empty where B is one task."""
    if response.is_vector or response.strata is not None or not tasks:
        return ""
    names = [str(task) if response.names is None else repr(response.names[task]) for task in tasks]
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return f" of task{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"
