"""Operations on stock meshes: curving, matching periodic sides, and refinement."""
