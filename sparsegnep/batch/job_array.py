"""Which share of a sweep belongs to this task of a Slurm job array."""

import os
import uuid
from pathlib import Path


def array_share(out: Path) -> tuple[int, int]:
    """This task's position and the number of tasks; (0, 1) outside an array."""
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return 0, 1
    try:
        task, count, first, last = (
            int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "COUNT", "MIN", "MAX")
        )
        step = int(os.environ.get("SLURM_ARRAY_TASK_STEP", "1"))
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"the job array's variables SLURM_ARRAY_TASK_* are incomplete: {error}"
        ) from None
    if not first <= task <= last or count < 1:
        raise ValueError(f"SLURM_ARRAY_TASK_ID is {task}, outside its array of {first} to {last}")
    if step > 0 and last - first == step * (count - 1) and (task - first) % step == 0:
        return (task - first) // step, count
    job = os.environ.get("SLURM_ARRAY_JOB_ID", "")
    return _claim(
        out / "shares" / f"{job if job.isdecimal() else 'array'}-{first}-{last}-{count}",
        task,
        count,
    ), count


def _claim(folder: Path, task: int, count: int) -> int:
    """Indices such as 1,2,8 do not tell a task its position, so it takes the first free one."""
    folder.mkdir(parents=True, exist_ok=True)
    ticket = folder / f".{uuid.uuid4().hex}"
    ticket.write_text(str(task))
    try:
        for position in range(count):
            try:
                os.link(ticket, folder / str(position))  # atomic, also on NFS
            except FileExistsError:
                if (folder / str(position)).read_text() != str(task):
                    continue
            return position
    finally:
        ticket.unlink()
    raise ValueError(f"all shares in {folder} are taken by other tasks; delete that folder")
