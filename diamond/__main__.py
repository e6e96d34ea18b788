"""`python -m diamond FOLDER` recomputes the figures of thesis chapter 2."""

import stagestruct as ss
from diamond import figures

main = ss.study_command(
    {
        "2": figures.figure_2,
        "3": figures.figure_3,
        "4": figures.figure_4,
        "5": figures.figure_5,
        "A2.1.1": figures.figure_A2_1_1,
        "A2.2.1": figures.figure_A2_2_1,
    }
)

if __name__ == "__main__":
    main()
