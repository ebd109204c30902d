"""What each preset does. `table` lists the presets, and `build` makes the stage for one.

Start with `sequences`, which lists the stages in their order. The modules `means`, `groups`,
`scales`, `plain` and `windows` build those stages from the tuned numbers in `constants`, and
`context` adapts the numbers to the noise.
"""
