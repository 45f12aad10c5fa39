"""The module that a bundle exports: conditioned rows in, the Z of all K members out."""

import torch
from torch import Tensor, nn

from diffusum.models.fused import fastest_form
from diffusum.models.tensors import TensorLike, as_tensor
from diffusum.models.torchscript import exported
from diffusum.preprocess import conditioner


class KnownChange(nn.Module):
    """One member: `scale` times a statistic of (plane @ projection + shift).

    The projection whitens, and leaves out columns that the statistic must not read. A statistic
    that is `linear` can read a missing value's conditional mean without bias; any other is silent
    on rows with a missing value.
    """

    def __init__(
        self, statistic: nn.Module, plane: int, projection: TensorLike, shift: TensorLike, scale: float, linear: bool
    ) -> None:
        super().__init__()
        self.statistic = statistic
        self.evaluator = fastest_form(statistic)
        self.plane = plane
        self.projection = nn.Buffer(as_tensor(projection, "projection", (None, None)))
        self.shift = nn.Buffer(as_tensor(shift, "shift", (self.projection.size(1),)))
        self.scale = scale
        self.linear = linear
        self.unread = nn.Buffer((self.projection == 0).all(1), persistent=False)
        self.needed_presence = 1.0 if plane == conditioner.LEVEL else 2.0

    def rescaled(self, factor: float) -> "KnownChange":
        return KnownChange(self.statistic, self.plane, self.projection, self.shift, self.scale * factor, self.linear)

    def forward(self, planes: Tensor) -> Tensor:
        z: Tensor = self.evaluator(torch.addmm(self.shift, planes[:, self.plane], self.projection))
        seen = planes[:, -1] >= self.needed_presence
        usable = (seen & ~self.unread).any(1) if self.linear else (seen | self.unread).all(1)
        return torch.where(usable, z * self.scale, 0.0).unsqueeze(1)


class Statistic(nn.Module):
    """The bank. Each of `members` maps planes [n, 4, d] to one or more columns of Z [n, K]."""

    def __init__(self, members: list[nn.Module], centre: TensorLike, scale: TensorLike) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.centre = nn.Buffer(as_tensor(centre))
        self.scale = nn.Buffer(as_tensor(scale))

    def forward(self, rows: Tensor) -> Tensor:
        """Z of complete raw rows [n, d], each taken as the first of a stream. For use outside diffusum."""
        level = (rows.to(self.centre.dtype) - self.centre) / self.scale
        nothing = torch.zeros_like(level)
        return self.conditioned(torch.stack([level, nothing, nothing, nothing + 1], 1)).nan_to_num()

    @exported
    def conditioned(self, planes: Tensor) -> Tensor:
        """A member without the values that it needs gives 0 or NaN, both meaning no evidence."""
        columns: list[Tensor] = []
        for member in self.members:
            columns.append(member(planes).t())
        # Joined in the layout that the large member has, which spares it a transposition.
        return (columns[0] if len(columns) == 1 else torch.cat(columns)).t()
