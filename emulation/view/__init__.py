"""The live view: one page that shows a running lab, and fails and restores its parts."""
