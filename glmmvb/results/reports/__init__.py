"""Write a report as text, Markdown, HTML or LaTeX. A report holds plain text, which each format escapes."""
